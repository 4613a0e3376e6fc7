import static org.junit.Assert.assertEquals;

import com.google.gson.JsonObject;
import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import okhttp3.OkHttpClient;
import org.junit.rules.ExternalResource;

/** One test's tenant: its administrator, its backend and its devices. */
final class Tenant extends ExternalResource {
    /** The tenant starts with this device, approved. */
    static final String HANDHELD = "550e8400-0000-4000-8000-000000000001";

    private final Broker broker;
    private final String root = "/admin/v1/tenants/shop-" + UUID.randomUUID();
    private final List<Device> connections = new ArrayList<>();
    private String serviceKey;
    private String deviceKey;

    Tenant(Broker broker) {
        this.broker = broker;
    }

    @Override
    protected void before() throws IOException {
        put("", "{}");
        serviceKey = Json.at(put("/keys/backend", Json.of("{'role':'service'}")), "secret");
        deviceKey = Json.at(put("/keys/fleet", Json.of("{'role':'device'}")), "secret");
        setStatus(HANDHELD, "approved");
    }

    @Override
    protected void after() {
        connections.forEach(Device::dropConnection);
    }

    void setStatus(String uuid, String status) throws IOException {
        put("/devices/" + uuid, Json.of("{'status':'%s'}", status));
    }

    void setLicense(String status, String expiresOn, int maxDevices) throws IOException {
        put("", Json.of("{'license':{'status':'%s','expiresOn':'%s','maxDevices':%d}}", status, expiresOn, maxDevices));
    }

    Device connect(String uuid) {
        return connect(broker.http, deviceKey, uuid);
    }

    Device connect(OkHttpClient client, String uuid) {
        return connect(client, deviceKey, uuid);
    }

    Device connect(OkHttpClient client, String key, String uuid) {
        Device device = new Device(client, broker.request("/ws/device", key + ":" + uuid).build());
        connections.add(device);
        return device;
    }

    Broker.Answer deviceGet(String uuid, String path) throws IOException {
        return broker.call("GET", "/api/v1/device" + path, deviceKey + ":" + uuid, null);
    }

    Broker.Answer devicePost(String uuid, String path, String body) throws IOException {
        return broker.call("POST", "/api/v1/device" + path, deviceKey + ":" + uuid, body);
    }

    Broker.Answer backendGet(String path) throws IOException {
        return broker.call("GET", "/api/v1" + path, serviceKey, null);
    }

    Broker.Answer backendPost(String path, String body) throws IOException {
        return broker.call("POST", "/api/v1" + path, serviceKey, body);
    }

    /** Pushes an array to {@link #HANDHELD}, and returns the message's id. */
    String push(String array) throws IOException {
        JsonObject data = backendPost("/push", Json.of("{'device_uuid':'%s','data':%s}", HANDHELD, array)).data();
        assertEquals("true", Json.at(data, "queued"));
        return Json.at(data, "queue_id");
    }

    List<JsonObject> pull() throws IOException {
        return Json.objects(backendGet("/pull").data(), "items");
    }

    String stateOf(String id) throws IOException {
        return Json.at(backendGet("/messages/" + id).json(), "state");
    }

    private JsonObject put(String path, String body) throws IOException {
        Broker.Answer answer = broker.call("PUT", root + path, broker.adminToken, body);
        assertEquals(answer.text(), 200, answer.status());
        return answer.json();
    }
}
