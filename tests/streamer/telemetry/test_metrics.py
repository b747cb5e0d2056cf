import socket
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamer.errors import InputError
from streamer.telemetry.prometheus import Metrics, serving


def scrape(url):
    with build_opener(ProxyHandler({})).open(url) as answer:
        families = text_string_to_metric_families(answer.read().decode())
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


def test_the_metrics_agree_with_the_reports(rig):
    rig.observers = [metrics := Metrics(lambda: rig.now)]
    with serving(metrics, "127.0.0.1:0") as url:
        rig.start()
        rig.feed(range(40))
        first = rig.finish()
        rig.start()
        rig.feed(range(20), {"abundances": 0.15})
        rig.tick()
        during = scrape(url)
        rig.feed(range(20, 30), skip=True)
        metrics.notice("overload", "")
        second = rig.finish()
        rig.tick()
        after = scrape(url)
    assert (during["hsi_streaming",], during["hsi_on_time",]) == (1, 0)
    assert during["hsi_latency_part_seconds", "abundances"] == pytest.approx(0.15)
    assert after["hsi_streaming",] == 0
    assert after["hsi_lines_received_total",] == first.lines.received + second.lines.received == 70
    assert after["hsi_lines_late_total",] == second.lines.late == 30
    assert after["hsi_lines_lost_total",] == second.lines.lost == 10
    assert after["hsi_line_latency_seconds_bucket", "0.0083"] == 40
    assert after["hsi_line_latency_seconds_count",] == 60
    assert after["hsi_scenes_total", "met"] == after["hsi_scenes_total", "missed"] == 1
    assert after["hsi_events_total", "overload"] == 1
    assert after["hsi_budget_used_ratio", "busy"] == second.busy_ms / second.budget_ms


def test_counters_start_at_zero_and_keep_their_older_names():
    metrics = Metrics()
    metrics.watch_dropped_events(lambda: 7)
    metrics.notice("error", "")
    with serving(metrics, "127.0.0.1:0") as url:
        found = scrape(url)
    for name in "hsi_notices_total", "hsi_events_total":
        assert (found[name, "gap"], found[name, "overload"], found[name, "error"]) == (0, 0, 1)
    assert found["hsi_mqtt_events_dropped_total",] == found["hsi_mqtt_dropped_events",] == 7


def test_a_line_that_comes_after_the_next_cut_began_is_counted(rig):
    rig.observers = [metrics := Metrics(lambda: rig.now)]
    with serving(metrics, "127.0.0.1:0") as url:
        rig.start()
        rig.feed(range(39))
        first = rig.span, rig.timer, rig.unmixer
        rig.start()
        rig.feed(range(5))
        rig.tick()
        rig.span, rig.timer, rig.unmixer = first
        rig.feed([39])
        rig.finish()
        assert scrape(url)["hsi_lines_received_total",] == 45


def test_each_step_has_a_counter_that_never_falls(rig):
    rig.observers = [metrics := Metrics(lambda: rig.now)]

    def seconds(step, when):
        labels = {"step": step, "when": when}
        return metrics.registry.get_sample_value("hsi_step_seconds_total", labels)

    assert seconds("endmembers", "final") == 0
    for _ in range(2):
        rig.start()
        rig.feed(range(40))
        for rig.costs_s in {"reduction": 0.5}, {"reduction": 0.4}, {"reduction": 1, "ndvi": 2}:
            rig.tick()
        rig.finish()
    assert (seconds("reduction", "live"), seconds("ndvi", "live")) == (2, 4)
    assert seconds("write", "final") == 0.5


@pytest.mark.parametrize("address", ["9577", "127.0.0.1", "127.0.0.1:x", "127.0.0.1:70000", ""])
def test_an_address_without_host_and_port_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"), serving(Metrics(), address):
        pass


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match="in use"), serving(Metrics(), address):
            pass
