import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertNotNull;
import static org.junit.Assert.assertTrue;

import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import java.io.IOException;
import java.time.Instant;
import java.util.UUID;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.Response;
import okhttp3.WebSocket;
import okhttp3.WebSocketListener;

/** A handheld's OkHttp WebSocket. Each wait takes the next event, and fails if that is of another kind. */
final class Device extends WebSocketListener {
    private final BlockingQueue<Object> events = new LinkedBlockingQueue<>();
    final WebSocket socket;

    private record Closing(int code, String reason) {}

    Device(OkHttpClient client, Request request) {
        socket = client.newWebSocket(request, this);
    }

    void send(String type, String id, String payload) {
        String envelope = "{'type':'%s','message_id':'%s','timestamp':'%s','payload':%s}";
        assertTrue("the socket is open", socket.send(Json.of(envelope, type, id, Instant.now(), payload)));
    }

    void ack(String id) {
        send("ack", id, Json.of("{'status':'received'}"));
    }

    /** Sends a message, and returns the answer, which must be of the given type and carry the same id. */
    JsonObject ask(String type, String id, String payload, String answerType) throws InterruptedException {
        send(type, id, payload);
        JsonObject answer = next(answerType);
        assertEquals(id, Json.at(answer, "message_id"));
        return answer;
    }

    /** The broker answers in order, so the pong shows that all before it is handled. */
    JsonObject ping() throws InterruptedException {
        return ask("ping", "ping-" + UUID.randomUUID(), "{}", "pong");
    }

    JsonObject next(String type) throws InterruptedException {
        JsonObject message = JsonParser.parseString(nextText()).getAsJsonObject();
        assertEquals(message.toString(), type, Json.at(message, "type"));
        return message;
    }

    String nextText() throws InterruptedException {
        return nextEvent(String.class);
    }

    Broker.Answer refusal() throws InterruptedException {
        return nextEvent(Broker.Answer.class);
    }

    int closeCode() throws InterruptedException {
        return nextEvent(Closing.class).code();
    }

    /** Ends the connection without a closing handshake, as a lost network does. */
    void dropConnection() {
        socket.cancel();
    }

    @Override
    public void onMessage(WebSocket from, String text) {
        events.add(text);
    }

    @Override
    public void onClosing(WebSocket from, int code, String reason) {
        events.add(new Closing(code, reason));
        from.close(1000, null);
    }

    @Override
    public void onFailure(WebSocket from, Throwable cause, Response response) {
        try {
            events.add(response == null ? cause : new Broker.Answer(response.code(), response.body().string()));
        } catch (IOException unreadable) {
            events.add(unreadable);
        }
    }

    private <T> T nextEvent(Class<T> kind) throws InterruptedException {
        Object event = events.poll(Broker.DEADLINE.toSeconds(), TimeUnit.SECONDS);
        assertNotNull("timed out waiting for a " + kind.getSimpleName(), event);
        if (!kind.isInstance(event)) {
            throw new AssertionError("expected a " + kind.getSimpleName() + ", and got " + event);
        }
        return kind.cast(event);
    }
}
