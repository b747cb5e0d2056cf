import os

from streamer.job.user_stages import load_stages


def test_an_edit_of_the_same_size_and_time_is_loaded(tmp_path):
    file = tmp_path / "mine.py"
    for delay in 1, 2:
        file.write_text(f"import gpu_stages\nclass Mine(gpu_stages.Stage): delay_lines = {delay}\n")
        os.utime(file, (1e9, 1e9))
        [stage] = load_stages([f"{file}:Mine"])
        assert stage.delay_lines == delay
    assert list(tmp_path.iterdir()) == [file]
