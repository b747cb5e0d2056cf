from benchmarks.line_calls import calls_of_each_line, files_of, usual


def test_a_steady_line_with_known_spectra_takes_the_short_way():
    calls = usual(calls_of_each_line())
    assert "streamer/telemetry/publisher.py Publisher._send_lines" in calls
    assert len(calls) <= 30, calls
    assert len(files_of(calls)) <= 12, calls
