import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertTrue;

import com.google.gson.JsonObject;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import org.junit.ClassRule;
import org.junit.Rule;
import org.junit.Test;

/** From the backend to a device. */
public final class PushTest {
    @ClassRule public static final Broker BROKER = new Broker();
    @Rule public final Tenant tenant = new Tenant(BROKER);

    @Test
    public void pushesArriveInOrderFromTheBacklogAndThenLive() throws Exception {
        List<String> ids = new ArrayList<>();
        for (int number = 0; number < 20; number++) {
            ids.add(tenant.push("[" + number + "]"));
        }
        Device device = tenant.connect(Tenant.HANDHELD);
        for (int number = 20; number < 40; number++) {
            ids.add(tenant.push("[" + number + "]"));
        }
        for (int number = 0; number < 40; number++) {
            JsonObject message = device.next("data");
            assertEquals("[" + number + "]", Json.at(message, "payload"));
            assertEquals(ids.get(number), Json.at(message, "message_id"));
            assertEquals("approved", Json.at(message, "status"));
            assertTrue(Instant.parse(Json.at(message, "timestamp")).isAfter(Instant.EPOCH));
        }
    }

    @Test
    public void aPushArrivesByteForByte() throws Exception {
        String array = Json.of("[ {'z':15000.50, 'a':12345678901234567890,\n'note':'5 € \\u20ac \\/','e':1E3} ]");
        tenant.push(array);
        String text = tenant.connect(Tenant.HANDHELD).nextText();
        assertTrue(text, text.contains(array));
    }

    @Test
    public void aFiveMegabytePushArrivesWhole() throws Exception {
        String array = Json.of("[{'catalog':'%s'}]", "0123456€".repeat(500_000));
        tenant.push(array);
        assertTrue(tenant.connect(Tenant.HANDHELD).nextText().contains(array));
    }

    @Test
    public void onlyUnackedPushesComeAgainAfterAReconnect() throws Exception {
        List<String> ids = List.of(tenant.push("[0]"), tenant.push("[1]"), tenant.push("[2]"));
        Device device = tenant.connect(Tenant.HANDHELD);
        assertEquals(ids, nextIds(device, 3));
        device.ack(ids.get(1));
        // The Android client acks twice.
        device.ack(ids.get(1));
        device.ping();
        assertEquals("acked", tenant.stateOf(ids.get(1)));
        assertEquals("sent", tenant.stateOf(ids.get(0)));
        device.dropConnection();

        Device again = tenant.connect(Tenant.HANDHELD);
        String later = tenant.push("[3]");
        assertEquals(List.of(ids.get(0), ids.get(2), later), nextIds(again, 3));
    }

    @Test
    public void aSecondConnectionReplacesTheFirst() throws Exception {
        Device first = tenant.connect(Tenant.HANDHELD);
        String id = tenant.push("[0]");
        first.next("data");
        Device second = tenant.connect(Tenant.HANDHELD);
        first.closeCode();
        String later = tenant.push("[1]");
        assertEquals(List.of(id, later), nextIds(second, 2));
    }

    @Test
    public void aRepeatedMessageUuidReplacesTheQueuedPush() throws Exception {
        String push = "{'device_uuid':'%s','message_uuid':'prices','data':%s}";
        tenant.backendPost("/push", Json.of(push, Tenant.HANDHELD, "[1]")).data();
        JsonObject queued = tenant.backendPost("/push", Json.of(push, Tenant.HANDHELD, "[2]")).data();
        assertEquals("prices", Json.at(queued, "message_uuid"));
        assertEquals("[2]", Json.at(tenant.connect(Tenant.HANDHELD).next("data"), "payload"));
    }

    @Test
    public void aDeviceWithoutASocketPullsAndAcksOverRest() throws Exception {
        List<String> ids = List.of(tenant.push("[0.50]"), tenant.push("[1]"), tenant.push("[2]"));
        List<JsonObject> pulled = Json.objects(tenant.deviceGet(Tenant.HANDHELD, "/pull?limit=2").data(), "messages");
        assertEquals(ids.subList(0, 2), Json.each(pulled, "message_id"));
        assertEquals(List.of("[0.50]", "[1]"), Json.each(pulled, "items"));

        String ack = Json.of("{'message_ids':['%s','%s']}", ids.get(0), ids.get(1));
        assertEquals("2", Json.at(tenant.devicePost(Tenant.HANDHELD, "/ack", ack).data(), "acked"));
        assertEquals(ids.subList(2, 3), nextIds(tenant.connect(Tenant.HANDHELD), 1));
    }

    private static List<String> nextIds(Device device, int count) throws InterruptedException {
        List<String> ids = new ArrayList<>();
        while (ids.size() < count) {
            ids.add(Json.at(device.next("data"), "message_id"));
        }
        return ids;
    }
}
