import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertTrue;

import com.google.gson.JsonObject;
import java.lang.reflect.Method;
import java.time.Duration;
import java.time.Instant;
import okhttp3.OkHttpClient;
import org.junit.ClassRule;
import org.junit.Rule;
import org.junit.Test;

/** The three kinds of ping, and the closing handshake. */
public final class KeepAliveTest {
    @ClassRule
    public static final Broker BROKER = new Broker(
            "ws_ping_interval_seconds=0.2", "relay.pong_timeout_seconds=2", "relay.read_timeout_seconds=2");

    @Rule public final Tenant tenant = new Tenant(BROKER);

    @Test
    public void aJsonPingGetsAPong() throws Exception {
        JsonObject pong = tenant.connect(Tenant.HANDHELD).ask("ping", "p-1", "{}", "pong");
        assertEquals("approved", Json.at(pong, "status"));
        assertEquals("{}", Json.at(pong, "payload"));
    }

    @Test
    public void answeringTheBrokersPingsKeepsAnIdleDeviceConnected() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        // Fifteen intervals outlast both timeouts.
        awaitCount(device, "receivedPingCount", 15);
        device.ping();
    }

    @Test
    public void okHttpsOwnPingsAreAnswered() throws Exception {
        // OkHttp fails the connection if a pong has not come by its next ping.
        OkHttpClient client = BROKER.http.newBuilder().pingInterval(Duration.ofSeconds(1)).build();
        Device device = tenant.connect(client, Tenant.HANDHELD);
        awaitCount(device, "receivedPongCount", 3);
        device.ping();
    }

    @Test
    public void aCloseIsAnsweredWithItsCode() throws Exception {
        Device device = tenant.connect(Tenant.HANDHELD);
        device.ping();
        device.socket.close(1000, "end of shift");
        assertEquals(1000, device.closeCode());
    }

    /** OkHttp tells no listener of control frames, and only counts them in its socket's private state. */
    private static void awaitCount(Device device, String counterName, int wanted) throws Exception {
        Method counter = device.socket.getClass().getDeclaredMethod(counterName);
        counter.setAccessible(true);
        Instant deadline = Instant.now().plus(Broker.DEADLINE);
        for (int count = 0; count < wanted; count = (int) counter.invoke(device.socket)) {
            assertTrue(counterName + " stopped at " + count, Instant.now().isBefore(deadline));
            Thread.sleep(20);
        }
    }
}
