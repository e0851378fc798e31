import httpx

from deploy.servers import free_port
from heartward.runtime.health import Health, serving


def test_the_port_names_each_loop_that_has_not_begun_or_has_stopped():
    health, port = Health(), free_port()

    def ask():
        answer = httpx.get(f"http://127.0.0.1:{port}/healthz", trust_env=False)
        return answer.status_code, answer.json()["stalled"]

    health.expect("reading", "writing")
    with serving(health, "127.0.0.1", port):
        assert ask() == (503, ["reading", "writing"])
        health.progress("reading", again_within_s=3600)
        health.progress("writing", again_within_s=3600)
        assert ask() == (200, [])
        health.progress("writing", again_within_s=-1)  # its next turn is overdue
        assert ask() == (503, ["writing"])
