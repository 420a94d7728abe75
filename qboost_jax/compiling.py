"""Options for XLA's CPU backend. Other backends ignore them."""

#: For a loop of short steps. XLA would share each among threads, which gains nothing, and keeps
#: busy the cores that other days could use.
ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
#: For a loop of small look-ups into long arrays, where XLA goes by the arrays' length.
SMALL_STEPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter"}
import json
import os

ONE_THREAD |= json.loads(os.environ.get("OT", "{}"))
