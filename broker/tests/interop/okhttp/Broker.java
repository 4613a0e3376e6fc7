import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertTrue;

import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import java.io.BufferedReader;
import java.io.IOException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import okhttp3.MediaType;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.RequestBody;
import okhttp3.Response;
import org.junit.rules.TemporaryFolder;
import org.junit.rules.TestRule;
import org.junit.runner.Description;
import org.junit.runners.model.Statement;

/** A broker process on a temporary data directory, which must shut down cleanly after its tests. */
final class Broker implements TestRule {
    static final Duration DEADLINE = Duration.ofSeconds(15);
    private static final Pattern READY = Pattern.compile("listening on http://(\\S+)");
    private static final MediaType JSON = MediaType.get("application/json; charset=utf-8");

    final String adminToken = UUID.randomUUID().toString();
    final OkHttpClient http = new OkHttpClient.Builder().readTimeout(DEADLINE).writeTimeout(DEADLINE).build();
    private final TemporaryFolder data = new TemporaryFolder();
    private final List<String> settings;
    private String address;

    /** An HTTP answer. */
    record Answer(int status, String text) {
        JsonObject json() {
            return JsonParser.parseString(text).getAsJsonObject();
        }

        /** The content of the vendor's envelope, which must report success. */
        JsonObject data() {
            assertEquals(text, 200, status);
            JsonObject envelope = json();
            assertTrue(text, envelope.get("success").getAsBoolean());
            return envelope.getAsJsonObject("data");
        }
    }

    Broker(String... settings) {
        this.settings = List.of(settings);
    }

    @Override
    public Statement apply(Statement tests, Description description) {
        Statement served = new Statement() {
            @Override
            public void evaluate() throws Throwable {
                Process process = launch();
                try {
                    address = CompletableFuture.supplyAsync(() -> readAddress(process.inputReader()))
                            .get(DEADLINE.toSeconds(), TimeUnit.SECONDS);
                    tests.evaluate();
                    process.toHandle().destroy();
                    assertTrue("the broker ends", process.waitFor(DEADLINE.toSeconds(), TimeUnit.SECONDS));
                    assertEquals("the broker's exit status", 0, process.exitValue());
                } finally {
                    process.destroyForcibly().waitFor();
                }
            }
        };
        return data.apply(served, description);
    }

    Request.Builder request(String path, String bearer) {
        return new Request.Builder().url("http://" + address + path).header("Authorization", "Bearer " + bearer);
    }

    /** The body is null for a GET. */
    Answer call(String method, String path, String bearer, String body) throws IOException {
        RequestBody content = body == null ? null : RequestBody.create(JSON, body);
        try (Response response = http.newCall(request(path, bearer).method(method, content).build()).execute()) {
            return new Answer(response.code(), response.body().string());
        }
    }

    private Process launch() throws IOException {
        List<String> command = new ArrayList<>(List.of(System.getenv("INTEROP_BROKER"), "serve"));
        command.addAll(List.of("--data", data.getRoot().getPath(), "--listen", "127.0.0.1:0", "--shards", "3"));
        settings.forEach(setting -> command.addAll(List.of("--set", setting)));
        ProcessBuilder builder = new ProcessBuilder(command).redirectError(ProcessBuilder.Redirect.INHERIT);
        builder.environment().put("TILLWIRE_ADMIN_TOKEN", adminToken);
        return builder.start();
    }

    private static String readAddress(BufferedReader output) {
        Matcher ready = output.lines().map(READY::matcher).filter(Matcher::find).findFirst()
                .orElseThrow(() -> new AssertionError("the broker ended before it was ready"));
        return ready.group(1);
    }
}
