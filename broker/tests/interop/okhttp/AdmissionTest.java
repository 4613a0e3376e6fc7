import static org.junit.Assert.assertEquals;

import com.google.gson.JsonObject;
import org.junit.ClassRule;
import org.junit.Rule;
import org.junit.Test;

/** Which devices may connect, and what the others are told. */
public final class AdmissionTest {
    private static final String NEWCOMER = "550e8400-0000-4000-8000-000000000002";

    @ClassRule public static final Broker BROKER = new Broker();
    @Rule public final Tenant tenant = new Tenant(BROKER);

    @Test
    public void aWrongKeyGets401() throws Exception {
        assertRefused(401, "Invalid API key", tenant.connect(BROKER.http, "not-the-key", Tenant.HANDHELD));
        Broker.Answer status = BROKER.call("GET", "/api/v1/device/status", "not-the-key:" + Tenant.HANDHELD, null);
        assertEquals(401, status.status());
        assertEquals("false", Json.at(status.json(), "success"));
    }

    @Test
    public void anUnknownDeviceIsPendingUntilItIsApproved() throws Exception {
        JsonObject error = assertDismissed("Device is pending approval", tenant.connect(NEWCOMER));
        assertEquals("pending", Json.at(error, "status"));
        assertStanding(NEWCOMER, "pending", false);
        assertEquals(403, tenant.deviceGet(NEWCOMER, "/pull").status());

        tenant.setStatus(NEWCOMER, "approved");
        assertStanding(NEWCOMER, "approved", true);
        assertEquals("approved", Json.at(tenant.connect(NEWCOMER).ping(), "status"));
    }

    @Test
    public void aDeniedDeviceLosesItsConnectionAndThenGets403() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        device.ping();
        tenant.setStatus(Tenant.HANDHELD, "denied");
        assertEquals("denied", Json.at(assertDismissed("Device access has been denied", device), "status"));
        assertRefused(403, "Device access denied", tenant.connect(Tenant.HANDHELD));
        assertStanding(Tenant.HANDHELD, "denied", false);
    }

    @Test
    public void anExpiredLicenseIsReportedAfterTheUpgrade() throws Exception {
        tenant.setLicense("active", "2020-02-29", 5);
        JsonObject error = assertDismissed("license_expired", tenant.connect(Tenant.HANDHELD));
        assertEquals("License expired on 2020-02-29", Json.at(error, "payload.reason"));
        JsonObject standing = assertStanding(Tenant.HANDHELD, "approved", false);
        assertEquals("license_expired", Json.at(standing, "license_error"));
    }

    @Test
    public void aSuspendedLicenseIsReportedAfterTheUpgrade() throws Exception {
        tenant.setLicense("suspended", "2999-01-01", 5);
        JsonObject error = assertDismissed("license_not_active", tenant.connect(Tenant.HANDHELD));
        assertEquals("status is suspended", Json.at(error, "payload.reason"));
    }

    @Test
    public void aFullLicenseRefusesAnUnknownDevice() throws Exception {
        tenant.setLicense("active", "2999-01-01", 1);
        assertRefused(403, "Device limit reached", tenant.connect(NEWCOMER));
        tenant.connect(Tenant.HANDHELD).ping();
    }

    private JsonObject assertStanding(String uuid, String status, boolean canTransfer) throws Exception {
        JsonObject standing = tenant.deviceGet(uuid, "/status").data();
        assertEquals(status, Json.at(standing, "status"));
        assertEquals(canTransfer, standing.get("can_transfer").getAsBoolean());
        return standing;
    }

    private static void assertRefused(int status, String error, Device device) throws Exception {
        Broker.Answer refusal = device.refusal();
        assertEquals(status, refusal.status());
        assertEquals(error, Json.at(refusal.json(), "error"));
    }

    private static JsonObject assertDismissed(String error, Device device) throws Exception {
        JsonObject message = device.next("error");
        assertEquals(error, Json.at(message, "payload.error"));
        assertEquals(1008, device.closeCode());
        return message;
    }
}
