"""What a Binder image relies on, short of building one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

BINDER = Path(__file__).parents[2] / "binder"
SIMULATE = """
import llvmlite.binding
llvmlite.binding.get_host_cpu_name = lambda: {processor!r}
import epilab as el
el.simulate(el.papers.media_sis.model(), 1, seed=1)
"""


def test_the_project_is_installed_from_a_file_that_repo2docker_reads_as_text():
    from charset_normalizer import from_path

    assert "." in str(from_path(BINDER / "requirements.txt").best()).splitlines()


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux" or "avx2" not in Path("/proc/cpuinfo").read_text(),
    reason="binder/start shares compiled code between Linux machines with AVX2 only",
)
def test_code_compiled_at_the_build_serves_another_processor_and_rounded_file_times(tmp_path):
    def run_on(processor):
        command = ["bash", BINDER / "start", sys.executable, "-c"]
        env = os.environ | {"EPILAB_CACHE_DIR": str(tmp_path)}
        subprocess.run([*command, SIMULATE.format(processor=processor)], env=env, check=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.o")}

    built = run_on("haswell")
    for path in built:
        built[path] -= built[path] % 10**9
        os.utime(path, ns=(built[path],) * 2)
    assert built and run_on("skylake") == built
