"""What only a process of its own shows: its imports, its console and Ctrl-C."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT

from torch_dolsbl import __version__

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
ENV = {**os.environ, "PYTHONPATH": str(ROOT)}
ENDLESS = "solve y.npy H.npy -o r.npz --tol 0 --max-iter 10000000"


def command(line, before=""):
    code = f"import sys\n{before}\nfrom torch_dolsbl._cli import main\nsys.exit(main())"
    return [sys.executable, "-c", code, *line.split()]


def default_interrupt():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture(autouse=True)
def _problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    H = np.random.default_rng(0).normal(size=(10, 20))
    np.save("H", H)
    np.save("y", H[:, 3] + 0.01 * H[::-1, 0])


@pytest.mark.parametrize(
    ("line", "status", "text"),
    [
        ("--version", 0, f"{__version__}\nback end: "),
        ("solve y.npy H.npy -o r.npz --plto a.png", 2, "did you mean --plot?"),
        *((f"{name} --help", 0, "examples:") for name in ("", "solve", "doa", "train")),
    ],
)
def test_quick_answers_load_no_library_and_need_only_ascii(line, status, text):
    barred = "sys.modules.update(dict.fromkeys(['numpy', 'torch', 'lightning', 'tqdm']))"
    env = {**ENV, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command(line, barred), env=env, capture_output=True, text=True)
    assert done.returncode == status
    assert text in done.stdout + done.stderr


def test_messages_survive_a_windows_code_page():
    line = command("solve λ−é测.npy H.npy -o r.npz")
    done = subprocess.run(line, env={**ENV, "PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.stderr.decode("cp1252").startswith("dolsbl: error: lambda-é\\u6d4b.npy: no such")


@posix
def test_ctrl_c_inside_an_import_that_would_reword_it(tmp_path):
    (tmp_path / "torch.py").write_text(
        "import signal\ntry:\n    signal.raise_signal(signal.SIGINT)\n"
        "except KeyboardInterrupt:\n    raise ImportError('a broken install')\n"
    )
    done = subprocess.run(
        command(ENDLESS), env=ENV, capture_output=True, text=True, preexec_fn=default_interrupt
    )
    assert (done.returncode, done.stderr) == (130, "dolsbl: error: interrupted\n")


@posix
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_work(tmp_path):
    import fcntl
    import termios

    before = set(tmp_path.iterdir())
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, np.array([24, 80, 0, 0], "u2").tobytes())
    streams = {"stdout": subprocess.DEVNULL, "stderr": theirs}
    with subprocess.Popen(
        command(ENDLESS), env=ENV, preexec_fn=default_interrupt, **streams
    ) as run:
        os.close(theirs)
        shown = b""
        try:
            while b" left" not in shown:
                shown += os.read(ours, 4096)
        finally:
            run.send_signal(signal.SIGINT)
        while b"interrupted" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert run.returncode == 130
    assert b"Traceback" not in shown
    assert set(tmp_path.iterdir()) == before


def test_there_is_no_bar_without_a_terminal(capsys):
    from torch_dolsbl._cli.console import progress
    from torch_dolsbl._engine.runtime.progress import listener

    with progress():
        assert listener() is None
    assert not capsys.readouterr().err
