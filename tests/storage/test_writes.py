"""An output keeps its link and its mode, two writers never mix, and no signal leaves a temporary file."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

import bilevel_lightning as bl
from bilevel_lightning.storage import checkpoint_folder

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def write(path, content):
    with bl.atomic_write(Path(path)) as file:
        file.write(content)


def mode(path):
    return Path(path).stat().st_mode & 0o777


def test_a_file_keeps_its_link_and_is_private_while_it_is_written():
    Path("private").touch(0o600)
    Path("link").symlink_to("private")
    with bl.atomic_write(Path("link")) as file:
        file.write(b"new")
        assert mode(file.name) == 0o600
    assert (Path("link").is_symlink(), Path("private").read_bytes(), mode("private")) == (True, b"new", 0o600)


def test_a_folder_keeps_its_link_and_its_modes():
    Path("private").mkdir(0o700)
    Path("private/weights").touch(0o600)
    Path("link").symlink_to("private")
    with bl.atomic_folder(Path("link")) as folder:
        (folder / "weights").write_text("new")
    assert (Path("link").is_symlink(), Path("private/weights").read_text()) == (True, "new")
    assert (mode("private"), mode("private/weights"), sorted(os.listdir())) == (0o700, 0o600, ["link", "private"])


def test_a_pipe_is_written_and_not_replaced():
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    write("pipe", b"rows")
    assert (os.read(reader, 9), Path("pipe").is_fifo()) == (b"rows", True)
    os.close(reader)


def test_each_of_two_writers_puts_its_own_whole_result_in_place():
    with bl.atomic_write(Path("file")) as file, bl.atomic_folder(Path("folder")) as folder:
        file.write(b"first")
        (folder / "first").touch()
        write("file", b"second")
        with bl.atomic_folder(Path("folder")) as other:
            (other / "second").touch()
        assert (Path("file").read_bytes(), os.listdir("folder")) == (b"second", ["second"])
    assert (Path("file").read_bytes(), os.listdir("folder")) == (b"first", ["first"])


def test_many_writers_take_no_living_file_for_abandoned():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: write("file", bytes([number]) * 9999), range(100)))
    assert (os.listdir(), len(set(Path("file").read_bytes()))) == (["file"], 1)


def die_while_writing(number):
    """Returns the exit code of a child that gets the signal with a file and two folders under way."""
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.signal(signal.SIGHUP, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with ExitStack() as stack:
                stack.enter_context(bl.atomic_write(Path("file"))).write(bytes(99_999))
                for context in (bl.atomic_folder(Path("folder")), bl.temporary_folder(Path())):
                    (stack.enter_context(context) / "large").write_bytes(bytes(99_999))
                signal.raise_signal(number)
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
def test_a_signal_leaves_the_old_file_and_nothing_else(name):
    write("file", b"old")
    with bl.temporary_folder(Path()) as parents_own:
        assert die_while_writing(signal.Signals[name]) == (1 if name == "SIGINT" else -signal.Signals[name])
        assert parents_own.is_dir()
    assert (os.listdir(), Path("file").read_bytes()) == (["file"], b"old")


def test_the_next_writer_removes_what_a_kill_left():
    assert die_while_writing(signal.SIGKILL) == -signal.SIGKILL
    assert len(os.listdir()) == 5
    Path(".notes.partial-draft").touch()
    write("other", b"")
    assert sorted(os.listdir()) == [".notes.partial-draft", "other"]


def test_another_nodes_file_stays_until_it_has_not_changed_for_an_hour():
    (partial := Path(".cache.partial-0123456789abcdef")).touch()
    bl.remove_abandoned(Path())
    assert partial.exists()
    os.utime(partial, (time.time() - 3700,) * 2)
    bl.remove_abandoned(Path())
    assert not partial.exists()


def test_a_sharded_checkpoint_replaces_only_its_like():
    Path("saved").mkdir()
    for name in ("outline.pt", ".metadata", "__1_0.distcp"):
        Path("saved", name).touch()
    checkpoint_folder.require_replaceable(Path("saved"))
    Path("saved/notes.txt").touch()
    with pytest.raises(bl.BilevelError, match=r"holds notes\.txt"):
        checkpoint_folder.require_replaceable(Path("saved"))
