import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertTrue;

import com.google.gson.JsonObject;
import java.util.List;
import org.junit.ClassRule;
import org.junit.Rule;
import org.junit.Test;

/** From a device to the backend. */
public final class UploadTest {
    private static final String ORDER = Json.of("{'z':15000.50, 'a':12345678901234567890,'note':'5 €'}");

    @ClassRule public static final Broker BROKER = new Broker();
    @Rule public final Tenant tenant = new Tenant(BROKER);

    @Test
    public void anUploadIsAckedAndPulledByteForByte() throws Exception {
        JsonObject ack = upload(tenant.connect(Tenant.HANDHELD), "m-1", "order", ORDER);
        assertEquals("received", Json.at(ack, "payload.status"));

        Broker.Answer pulled = tenant.backendGet("/pull");
        List<JsonObject> items = Json.objects(pulled.data(), "items");
        assertEquals(List.of(Tenant.HANDHELD), Json.each(items, "device_uuid"));
        assertEquals(List.of("order"), Json.each(items, "data_type"));
        assertTrue(pulled.text(), pulled.text().contains(ORDER));
    }

    @Test
    public void theAndroidClientsOwnUploadTypesAreStored() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        String order = Json.of("{'order':{'total':7.50},'content':[{'quantity':2}],'document_guid':'g-1'}");
        device.ask("upload_order", "m-1", order, "ack");
        for (String type : List.of("cash", "image", "location")) {
            device.ask("upload_" + type, "m-" + type, Json.of("{'%s':{'n':1},'document_guid':'g-2'}", type), "ack");
        }
        List<JsonObject> items = tenant.pull();
        assertEquals(List.of("order", "cash", "client_image", "location"), Json.each(items, "data_type"));
        assertEquals(List.of("g-1", "g-2", "g-2", "g-2"), Json.each(items, "document_guid"));
        assertEquals(order, Json.at(items.get(0), "data"));
    }

    @Test
    public void aResendAfterAReconnectIsAckedAgainAndStoredOnce() throws Exception {
        String version = "{'order':{'version':%d},'content':[],'document_guid':'g-1'}";
        Device device = tenant.connect(Tenant.HANDHELD);
        device.ask("upload_order", "m-1", Json.of(version, 1), "ack");
        device.dropConnection();

        Device again = tenant.connect(Tenant.HANDHELD);
        again.ask("upload_order", "m-1", Json.of(version, 1), "ack");
        again.ask("upload_order", "m-2", Json.of(version, 2), "ack");
        assertEquals(List.of("1", "2"), Json.each(tenant.pull(), "data.order.version"));
    }

    @Test
    public void aFiveMegabyteUploadIsPulledWhole() throws Exception {
        String image = Json.of("{'base64':'%s'}", "QUJDREVGR0".repeat(500_000));
        upload(tenant.connect(Tenant.HANDHELD), "m-1", "client_image", image);
        assertTrue(tenant.backendGet("/pull").text().contains(image));
    }

    @Test
    public void theBackendAcksAPullByIdOrByDocumentGuid() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        for (int number = 0; number < 3; number++) {
            upload(device, "m-" + number, "cash", Json.of("{'document_guid':'g-%d'}", number));
        }
        JsonObject pulled = tenant.backendGet("/pull").data();
        List<String> ids = Json.each(Json.objects(pulled, "items"), "id");
        assertEquals("3", Json.at(pulled, "count"));
        assertEquals("leased items are not pulled again", List.of(), tenant.pull());

        String ack = Json.of("{'fetch_token':'%s','message_ids':['%s'],'document_guids':['g-2']}",
                Json.at(pulled, "fetch_token"), ids.get(0));
        assertEquals("2", Json.at(tenant.backendPost("/pull/ack", ack).data(), "acked"));
        assertEquals("acked", tenant.stateOf(ids.get(0)));
        assertEquals("sent", tenant.stateOf(ids.get(1)));
        assertEquals("acked", tenant.stateOf(ids.get(2)));
    }

    @Test
    public void aRestUploadReportsOnEachDocument() throws Exception {
        String documents = Json.of("{'documents':[{'type':'order','document_guid':'g-1','data':%s},"
                + "{'type':'order','document_guid':'g-2'}]}", ORDER);
        JsonObject answer = tenant.devicePost(Tenant.HANDHELD, "/upload", documents).data();
        assertEquals("1", Json.at(answer, "accepted"));
        assertEquals(List.of("true", "false"), Json.each(Json.objects(answer, "results"), "queued"));
        assertEquals(List.of("g-1"), Json.each(tenant.pull(), "document_guid"));
    }

    @Test
    public void uploadedSettingsComeBackOnSyncAndStayOutOfTheInbox() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        String user = Json.of("{'user_email':'ada@shop.test'}");
        assertEquals("false", Json.at(device.ask("sync_settings", "s-1", user, "data"), "payload.data.found"));

        String options = Json.of("{'write':false,'fiscalCashierPin':'0042'}");
        String settings = Json.of("{'data_type':'settings','user_email':'ada@shop.test','options':%s}", options);
        device.ask("data", "m-1", settings, "ack");

        JsonObject synced = tenant.connect(Tenant.HANDHELD).ask("sync_settings", "s-2", user, "data");
        assertEquals("settings", Json.at(synced, "payload.data_type"));
        assertEquals("true", Json.at(synced, "payload.data.found"));
        assertEquals(options, Json.at(synced, "payload.data.options"));
        assertEquals(List.of(), tenant.pull());
    }

    @Test
    public void aBadMessageGetsAnErrorAndTheConnectionGoesOn() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        device.socket.send("{not json");
        assertEquals("Invalid message format", Json.at(device.next("error"), "payload.error"));
        JsonObject error = device.ask("data", "m-1", Json.of("{'data':{}}"), "error");
        assertEquals("Missing data_type in payload", Json.at(error, "payload.error"));
        upload(device, "m-2", "order", ORDER);
    }

    private static JsonObject upload(Device device, String id, String type, String data) throws InterruptedException {
        return device.ask("data", id, Json.of("{'data_type':'%s','data':%s}", type, data), "ack");
    }
}
