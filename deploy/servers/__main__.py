"""python -m deploy.servers install|start|stop|status [SERVER...]"""

import shutil
from concurrent.futures import ThreadPoolExecutor

import click

from deploy.servers import Kafka, Mosquitto, Server, ServerError, TimescaleDB
from deploy.servers.docker import DockerEngine

SERVERS: dict[str, type[Server]] = {server.name: server for server in (Mosquitto, Kafka, TimescaleDB, DockerEngine)}
USUAL = ("mosquitto", "kafka", "timescaledb")


def _status(server: Server) -> str:
    if not server.installed():
        return "not installed"
    return f"running (pid {server.pid}) at {server.address}" if server.pid else "stopped"


@click.command()
@click.argument("action", type=click.Choice(["install", "start", "stop", "status"]))
@click.argument("names", nargs=-1, type=click.Choice(list(SERVERS)))
@click.option("--erase", is_flag=True, help="With stop: delete their data too.")
def main(action: str, names: tuple[str, ...], erase: bool) -> None:
    """Runs Mosquitto, Kafka and TimescaleDB on loopback without Docker. The tests use them while they run.

    `docker`, a private engine for the compose test, is installed or started only when it is named.
    """
    servers = [SERVERS[name].shared() for name in names or (SERVERS if action in ("stop", "status") else USUAL)]
    try:
        if action in ("install", "start"):
            for server in servers:
                server.install()
        if action in ("start", "stop"):
            with ThreadPoolExecutor() as pool:
                list(pool.map(lambda server: server.start() if action == "start" else server.stop(), servers))
    except ServerError as error:
        raise click.ClickException(str(error)) from error
    for server in servers:
        click.echo(f"{server.name:12} {_status(server)}")
        if erase and action == "stop":
            shutil.rmtree(server.folder)


if __name__ == "__main__":
    main()
