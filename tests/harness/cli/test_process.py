"""The command as a process: its streams, its warnings on flags and its end."""

import os
import subprocess
import sys

from support import made_up_csv, mortbench_process, plugin_file

NOISY = """
import ctypes
os.system("echo noise on import")

class Noisy:
    def forecast(self, train, horizon):
        os.system("echo noise from a child")
        ctypes.CDLL(None).puts(b"noise that C holds back until the exit")
        return np.repeat(train.rates[:, -1:], horizon, axis=1)
"""


def test_only_the_forecast_is_on_standard_output_and_a_repeated_flag_gets_a_warning(tmp_path):
    plugin = plugin_file(tmp_path, NOISY, models={"noisy": "Noisy"})
    flags = ["--data", made_up_csv(tmp_path), "--sex", "male", "--sex", "female", "--horizon", 1]
    done = mortbench_process("forecast", "noisy", "--plugin", plugin, *flags, "--train-years", 20, "--train-years=10")
    assert done.returncode == 0 and len(done.stdout.splitlines()) == 1 + 2 * 10, done.stdout
    assert "noise from a child" in done.stderr and "holds back" in done.stderr
    warnings = [line for line in done.stderr.splitlines() if "takes one value" in line]
    assert warnings == ["warning: --train-years takes one value but is given 2 times; the last, 10, is used"]


def into_a_closed_pipe(*arguments):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "mortbench", *map(str, arguments)]
    with os.fdopen(writer, "wb") as pipe:
        return subprocess.run(command, stdout=pipe, stderr=pipe, check=False).returncode


def test_a_closed_pipe_is_no_error_and_hides_none(tmp_path):
    assert into_a_closed_pipe("cache") == 0
    plugin = plugin_file(tmp_path, "class Broken:\n    def forecast(self, train, horizon): ...", models={"b": "Broken"})
    assert into_a_closed_pipe("verify", plugin) == 1
