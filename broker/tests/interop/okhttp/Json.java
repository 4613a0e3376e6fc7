import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import java.util.List;

/** Writes and reads the JSON of the tests. */
final class Json {
    private Json() {}

    /** Fills a template, in which a single quote stands for a double one. */
    static String of(String template, Object... values) {
        return template.replace('\'', '"').formatted(values);
    }

    /** The value at a dotted path, as text. */
    static String at(JsonObject root, String path) {
        JsonElement value = root;
        for (String name : path.split("\\.")) {
            value = value.getAsJsonObject().get(name);
            if (value == null) {
                throw new AssertionError("no " + path + " in " + root);
            }
        }
        return value.isJsonPrimitive() ? value.getAsString() : value.toString();
    }

    static List<JsonObject> objects(JsonObject root, String name) {
        return root.getAsJsonArray(name).asList().stream().map(JsonElement::getAsJsonObject).toList();
    }

    static List<String> each(List<JsonObject> objects, String path) {
        return objects.stream().map(object -> at(object, path)).toList();
    }
}
