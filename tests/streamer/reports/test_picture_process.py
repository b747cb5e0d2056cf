import os
import signal

from streamer.reports.picture_process import MAX_WAITING, PictureProcess, illustrate, lacks_pictures
from tests.streamer.reports.products import product
from tests.system.processes import streamer
from tests.systems import needs_posix


@needs_posix("SIGSTOP")
def test_a_frozen_illustrator_holds_nobody_up_and_draws_what_it_took(tmp_path, caplog, capfd):
    first, last = product(tmp_path / "new\nline é"), product(tmp_path)
    absent = tmp_path.joinpath(*["x" * 200] * 4)
    picture_process = PictureProcess()
    picture_process.draw(first)
    pid = picture_process._process.pid
    os.kill(pid, signal.SIGSTOP)
    try:
        picture_process.draw(absent)
        picture_process.draw(last)
        while not caplog.text:
            picture_process.draw(absent)
    finally:
        os.kill(pid, signal.SIGCONT)
        picture_process.close()
    assert "faster than they can be drawn" in caplog.text
    assert (first / "report.html").exists() and (last / "report.html").exists()
    assert "Traceback" not in capfd.readouterr().err


def test_a_product_that_cannot_be_drawn_costs_a_warning(tmp_path, caplog):
    folder = product(tmp_path)
    (folder / "rmse.img").write_bytes(b"")
    illustrate(folder)
    assert f"no pictures for {folder}" in caplog.text
    assert not (folder / "report.html").exists()


@needs_posix("SIGSTOP")
def test_what_a_starved_process_leaves_is_drawn_on_closing(tmp_path, monkeypatch):
    monkeypatch.setattr("streamer.reports.picture_process.PATIENCE_S", 0.01)
    folder, picture_process = product(tmp_path), PictureProcess()
    (folder / ".half.tmp").touch()
    picture_process.draw(folder)
    os.kill(picture_process._process.pid, signal.SIGSTOP)
    picture_process.close()
    assert (folder / "report.html").exists() and not list(folder.glob("*.tmp"))


@needs_posix("SIGSTOP")
def test_a_hurried_close_draws_only_the_newest_of_a_bounded_queue(tmp_path, monkeypatch, caplog):
    drawn = []
    monkeypatch.setattr("streamer.reports.picture_process.PATIENCE_S", 0.01)
    monkeypatch.setattr("streamer.reports.picture_process.illustrate", drawn.append)
    picture_process = PictureProcess()
    os.kill(picture_process._running().pid, signal.SIGSTOP)
    for index in range(MAX_WAITING + 5):
        (tmp_path / str(index)).mkdir()
        picture_process.draw(tmp_path / str(index))
    picture_process.close(hurry=True)
    assert drawn == [tmp_path / str(MAX_WAITING - 1)]
    assert caplog.text.count("`streamer report` draws") == 2


def test_report_draws_what_is_missing(tmp_path):
    folder = product(tmp_path)
    assert lacks_pictures(folder)
    assert streamer("report", tmp_path).stderr == ""
    assert not lacks_pictures(folder)
