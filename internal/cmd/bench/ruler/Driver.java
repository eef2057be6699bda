import java.lang.management.ManagementFactory;
import java.lang.management.ThreadMXBean;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import software.amazon.event.ruler.Machine;

/**
 * Event Ruler's side of the ruler rows; see matching.go. It gets its best case: the bodies are already strings, the
 * compiler's and the collector's threads are not counted, and the faster of its two ways to match is the one reported.
 */
public class Driver {
    private static final long SECOND = 1_000_000_000L;
    private static final ThreadMXBean CLOCK = ManagementFactory.getThreadMXBean();

    private static double fastest = Double.POSITIVE_INFINITY;
    private static int matches;

    public static void main(String[] args) throws Exception {
        List<String> rules = Files.readAllLines(Path.of("rules"));
        List<String> bodies = Files.readAllLines(Path.of("bodies"));
        for (boolean structured : new boolean[] {false, true}) {
            Machine machine = Machine.builder().withStructuredMatching(structured).build();
            for (int i = 0; i < rules.size(); i++) {
                machine.addRule("rule" + i, rules.get(i));
            }
            measure(machine, bodies);
        }
        System.out.println(fastest + " " + matches);
    }

    private static void measure(Machine machine, List<String> bodies) throws Exception {
        for (long began = now(); now() - began < 3 * SECOND; ) {
            long start = now();
            long messages = 0;
            int found = 0;
            for (; now() - start < SECOND / 20; messages += bodies.size()) {
                found = count(machine, bodies);
            }
            double each = (double) (now() - start) / messages;
            if (each < fastest) {
                fastest = each;
                matches = found;
            }
        }
    }

    private static int count(Machine machine, List<String> bodies) throws Exception {
        int found = 0;
        for (String body : bodies) {
            found += machine.rulesForJSONEvent(body).size();
        }
        return found;
    }

    private static long now() {
        return CLOCK.getCurrentThreadCpuTime();
    }
}
