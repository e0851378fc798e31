import pytest

from heartward.bridge.clock import Clock


def hear(clock, server_ahead_s, delay_s=0.01):
    now_us = clock.steady_us()
    clock.check(now_us + round((server_ahead_s - delay_s) * 1e6), now_us - 50_000, now_us)


@pytest.mark.parametrize("ahead_s", [1.7e9, -3600, 5])
def test_a_wrong_clock_is_corrected_at_once_and_reported(ahead_s):
    hear(clock := Clock(0), ahead_s)
    assert (clock.correction_us / 1e6, clock.error_s) == pytest.approx((ahead_s, -ahead_s), abs=0.5)


def test_slow_receipts_do_not_move_it():
    clock = Clock(0)
    for delay_s in (0.02, 8, 7, 6, 5, 4, 3, 0.02, 0.3, 0.02):
        hear(clock, 0, delay_s)
    assert (clock.correction_us, clock.error_s) == (0, 0)


def test_it_follows_a_step_of_the_servers_clock():
    hear(clock := Clock(0), 0)
    for _ in range(5):
        hear(clock, -30)
    assert clock.correction_us == pytest.approx(-30e6, abs=50_000)


def test_it_never_starts_before_what_the_spool_holds():
    assert Clock(7_000_000_000_000_000).now_us() >= 7_000_000_000_000_000
