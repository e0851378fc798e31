"""A Docker engine in namespaces of its own, for testing the compose file where no image can be pulled.

It has no route out, and leaves the machine's network and any other engine alone. Its images are stand-ins, made from
Debian's packages and tagged with the vendors' names.
"""

import hashlib
import json
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from deploy.servers import kafka, timescale
from deploy.servers.debian import SUITE, bootstrap, building, find_program, need_programs
from deploy.servers.server import Server, ServerError, cache_folder, run

ROOT = Path(__file__).parents[2]
STAND_INS = Path(__file__).with_name("stand-ins")
PACKAGES = ("docker-compose", "python3-venv", "mosquitto", "openjdk-21-jre-headless", "wget")
ISOLATED = 'mount -t tmpfs tmpfs /run && ip link set lo up && exec "$@"'


def images() -> dict[str, str]:
    """The vendors' images that the deployment names, as in {"kafka": "apache/kafka:4.1.1"}."""
    named = re.findall(r"^ +image: ([\w/-]+:\S+)$", (ROOT / "docker-compose.yml").read_text(), re.MULTILINE)
    named += re.findall(r"^FROM (\S+)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)
    return {re.split("[/-]", image.partition(":")[0])[-1]: image for image in named}


def tree() -> Path:
    return cache_folder() / f"stand-ins-{SUITE}"


def _wheels() -> Path:
    """What the image's build would download. The base image's stand-in holds them."""
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    folder = cache_folder() / f"wheels-{hashlib.sha256(wanted).hexdigest()[:12]}"
    if not folder.is_dir():
        for stale in cache_folder().glob("wheels-*"):
            shutil.rmtree(stale)
        python = re.findall(r"\d+\.\d+", images()["python"])[0]
        systems = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 42))]
        target = [f"--python-version={python}", *(f"--platform={name}_{platform.machine()}" for name in systems)]
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", *target]
        with building(folder) as partial:
            run(*download, "--dest", partial, "--constraint", ROOT / "constraints.txt", f"{ROOT}[cluster]", "hatchling")
    return folder


class DockerEngine(Server):
    name = "docker"

    @classmethod
    def installed(cls) -> bool:
        parts = (tree().is_dir(), find_program("dockerd"), kafka.Kafka.installed(), timescale.TimescaleDB.installed())
        return os.geteuid() == 0 and all(parts)

    @classmethod
    def install(cls) -> None:
        need_programs(dockerd="docker.io", containerd="containerd", runc="runc", iptables="iptables", ip="iproute2")
        need_programs(docker="docker-cli")  # a package of its own since Debian 13
        kafka.Kafka.install()
        timescale.TimescaleDB.install()
        if not tree().is_dir():
            bootstrap(tree(), *PACKAGES)
        _wheels()

    @property
    def address(self) -> str:
        return f"unix://{self.folder}/socket"

    @property
    def environment(self) -> dict[str, str]:
        """The variables that point `docker` and `docker compose` at this engine."""
        return {"DOCKER_HOST": self.address, "DOCKER_CONFIG": str(self.folder / "client"), "DOCKER_BUILDKIT": "0"}

    def docker(self, *arguments: str | Path) -> str:
        return run(*self._client(), *arguments)

    def build_stand_ins(self) -> None:
        present = self.docker("images", "--format={{.Repository}}").split()
        for name, source in (("stand-in-base", tree()), ("stand-in-database", timescale.tree())):
            if name not in present:
                pipe = 'source=$1 && shift && tar -C "$source" --numeric-owner -c . | "$@"'
                run("bash", "-o", "pipefail", "-c", pipe, "bash", source, *self._client(), "import", "-", name)
        for name, image in images().items():
            with tempfile.TemporaryDirectory(dir=cache_folder()) as context:
                shutil.copytree(STAND_INS / name, context, dirs_exist_ok=True)
                if name in ("python", "kafka"):
                    downloads = _wheels() if name == "python" else kafka.jars()
                    shutil.copytree(downloads, Path(context, "downloads"), copy_function=os.link)
                self.docker("build", "--quiet", "--tag", image, context)

    def _client(self) -> list[str]:
        return ["env", *(f"{name}={value}" for name, value in self.environment.items()), "docker"]

    def _prepare(self) -> Sequence[str | Path]:
        (self.folder / "client").mkdir(exist_ok=True)
        plugins = {"cliPluginsExtraDirs": [str(tree() / "usr/libexec/docker/cli-plugins")]}
        (self.folder / "client/config.json").write_text(json.dumps(plugins))
        file = self.folder / "daemon.json"
        # Outside the instance's folder, so that images and the build cache last from one run to the next.
        file.write_text(json.dumps({"hosts": [self.address], "data-root": str(cache_folder() / "docker-data")}))
        return ["unshare", "--net", "--mount", "sh", "-c", ISOLATED, "sh", "dockerd", "--config-file", file]

    def _answers(self) -> bool:
        try:
            self.docker("version")
        except ServerError:
            return False
        return True
