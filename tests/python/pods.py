"""Runs the Kubernetes manifests' pods as the Containerfile's image would, with no engine.

Each pod has its own network, host name and process ids, the manifest's user, and a read-only root
that holds only the program and its libraries. Usage, as root: pods.py PROGRAM
"""

import json
import os
import re
import signal
import ssl
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import yaml

CHECKOUT = Path(__file__).resolve().parents[2]
IMAGE = (CHECKOUT / "Containerfile").read_text()
ENTRYPOINT = json.loads(re.search(r"^ENTRYPOINT (.*)", IMAGE, re.MULTILINE)[1])
VARIABLES = re.findall(r"^ENV (.*)", IMAGE, re.MULTILINE)
MANIFESTS = yaml.safe_load_all((CHECKOUT / "packaging/kubernetes.yaml").read_text())
SET = next(it for it in MANIFESTS if it["kind"] == "StatefulSet")
POD = SET["spec"]["template"]["spec"]
(CONTAINER,) = POD["containers"]
NAMES = [f"{SET['metadata']['name']}-{n}" for n in range(SET["spec"]["replicas"])]
HOSTS = [f"{name}.{SET['spec']['serviceName']}" for name in NAMES]
MOUNTS = {it["name"]: it["mountPath"] for it in CONTAINER["volumeMounts"]}
USER, GROUP = (POD["securityContext"][key] for key in ("runAsUser", "fsGroup"))


def sh(script):
    return subprocess.check_output(["bash", "-euc", script], text=True)


def prepare(program):
    """The secret as the manual makes it, the image's root, and a bridge between the pods."""
    manual = (CHECKOUT / "docs/deploying.md").read_text().split("## Kubernetes")[1]
    sh(re.search(r"```sh\n(.*?)```", manual, re.DOTALL)[1])
    mode = POD["volumes"][0]["secret"]["defaultMode"]
    sh(f"""
        install -D -m {mode:o} -g {GROUP} -t root{MOUNTS["secret"]} secret/*
        install -D {program} root{ENTRYPOINT[0]}
        for library in $(ldd {program} | grep -o '/[^ ]*'); do install -D $library root$library; done
        mkdir -p root/{{proc,dev}} root{MOUNTS["data"]}
        touch root/dev/{{null,urandom}} root/etc/hosts
        mount -t tmpfs tmpfs /run
        mount --bind root/etc/hosts /etc/hosts
        ip link add pods up type bridge
        ip address add 10.0.0.254/24 dev pods
        for name in {" ".join(NAMES)}; do install -d -m 2770 -g {GROUP} $name; done
    """)


class Pod:
    """A restarted pod has its volume and its name, and another address."""

    addresses = iter(range(1, 250))

    def __init__(self, number, hosts):
        name, self.host, own = NAMES[number], HOSTS[number], next(Pod.addresses)
        sh(f"""
            ip netns add pod{own}
            ip link add pod{own} up master pods type veth peer eth0 netns pod{own}
            ip -n pod{own} address add 10.0.0.{own}/24 dev eth0
            ip -n pod{own} link set eth0 up
            ip -n pod{own} link set lo up
        """)
        enter = f"""
            hostname {name}
            mount --bind -o ro root root
            mount --bind {name} root{MOUNTS["data"]}
            mount -t proc proc root/proc
            for device in null urandom; do mount --bind /dev/$device root/dev/$device; done
            ! touch root/written 2>/dev/null || exit 1
            exec env -i {" ".join(VARIABLES)} $(command -v setpriv) --no-new-privs \
                $(command -v chroot) --userspec={USER}:{GROUP} --groups={GROUP} root "$@"
        """
        apart = f"ip netns exec pod{own} unshare --uts --mount --pid --fork".split()
        inside = ["bash", "-euc", enter, "pod", *ENTRYPOINT, *CONTAINER["args"]]
        self.process = subprocess.Popen(apart + inside)
        hosts[self.host] = f"10.0.0.{own}"
        Path("root/etc/hosts").write_text(
            "".join(f"{ip} {it}\n" for it, ip in hosts.items())
        )

    def passes(self, probe):
        get = CONTAINER[probe]["httpGet"]
        port = next(
            it["containerPort"]
            for it in CONTAINER["ports"]
            if it["name"] == get["port"]
        )
        url = f"{get['scheme'].lower()}://{self.host}:{port}{get['path']}"
        trust = urllib.request.HTTPSHandler(
            context=ssl.create_default_context(cafile="ca.crt")
        )
        try:
            urllib.request.build_opener(urllib.request.ProxyHandler({}), trust).open(
                url, timeout=6
            )
        except OSError:
            return False
        return True

    def wait_for(self, probe):
        deadline = time.monotonic() + 60
        while not self.passes(probe):
            assert self.process.poll() is None, f"{self.host} has ended"
            assert time.monotonic() < deadline, f"{self.host} fails its {probe}"
            time.sleep(0.1)

    def stop(self):
        pid = self.process.pid
        (server,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        assert Path(f"/proc/{server}").stat().st_uid == USER
        os.kill(int(server), signal.SIGTERM)
        assert self.process.wait(POD["terminationGracePeriodSeconds"]) == 0


def main(program):
    prepare(program)
    servers = ",".join(f"{host}:7734" for host in HOSTS)
    access = (
        f"--server {servers} --tls-ca ca.crt --bearer-token-file admin.token --json"
    )
    hosts = {}
    pods = [Pod(0, hosts)]
    pods[0].wait_for("livenessProbe")
    assert not pods[0].passes("readinessProbe")
    pods += [Pod(number, hosts) for number in range(1, len(NAMES))]
    for number in reversed(range(len(NAMES))):
        for pod in pods:
            pod.wait_for("readinessProbe")
        pods[number].stop()
        sh(f"{program} alloc 5 {access}")
        pods[number] = Pod(number, hosts)
    pods[0].wait_for("readinessProbe")
    members = json.loads(sh(f"{program} cluster status {access}"))["members"]
    assert sorted(it["state"] for it in members) == [
        "follower",
        "follower",
        "leader",
    ], members
    assert json.loads(sh(f"{program} stats {access}"))["allocated"]["handles"] == "15"
    for pod in pods:
        pod.stop()


if __name__ == "__main__":
    if os.getpid() == 1:
        os.chdir(sys.argv[2])
        main(sys.argv[1])
    else:
        # Whatever this starts ends with it, and no network or mount of the machine is touched.
        apart = ["unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc"]
        with tempfile.TemporaryDirectory() as folder:
            own = [
                sys.executable,
                Path(__file__).resolve(),
                Path(sys.argv[1]).resolve(),
                folder,
            ]
            sys.exit(subprocess.call(apart + own))
