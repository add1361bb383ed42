"""Many ranks, and two hosts: network namespaces with names of their own, joined by a virtual cable."""

import subprocess
from pathlib import Path

import pytest

from support import COLUMN, DARCYX, MPIRUN, TRANSIENT, box, command, save, solve, summary_of

HOSTS = {"host1": "192.0.2.1", "host2": "192.0.2.2"}  # addresses reserved for examples
# In place of ssh.
AGENT = """#!/bin/sh
host=$1 && shift
exec nsenter --net="/run/netns/$host" unshare --uts --ipc sh -c "hostname $host; $*"
"""
ROCK = {
    "material.conductivity": "1e-5*exp(3*sin(0.9*x)*sin(5*y)*sin(7*z))",
    "probe": None,
    "solver.linear": "iterative",
}


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


@pytest.fixture
def hosts():
    ip("link add host1 type veth peer name host2")
    for host, address in HOSTS.items():
        ip(f"netns add {host}")
        ip(f"link set {host} netns {host}")
        ip(f"-n {host} address add {address}/24 dev {host}")
        for device in (host, "lo"):
            ip(f"-n {host} link set {device} up")
    Path("agent").write_text(AGENT)
    Path("agent").chmod(0o755)
    yield list(HOSTS)
    for host in HOSTS:
        ip(f"netns delete {host}")


def test_a_run_across_two_hosts_resumes_on_one(hosts):
    values = ROCK | {"mesh": box((10, 2, 1), (20, 8, 4)), "output.format": "vtkhdf"}
    launch = f"{MPIRUN} --prtemca plm_ssh_agent {Path.cwd()}/agent -n 4"
    launch += f" --host {hosts[0]}:2,{hosts[1]}:2 --map-by node"
    half = save(TRANSIENT["darcy"], values | {"time": {"end": 200, "steps": 4}})
    line = f"{launch} hostname && {launch} {DARCYX} run {half} && grep host1 /proc/net/dev"
    done = subprocess.run(["./agent", hosts[0], line], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert sorted(done.stdout.split()[:4]) == ["host1", "host1", "host2", "host2"]
    assert int(done.stdout.rpartition("host1:")[2].split()[0]) > 100_000  # bytes through the cable
    assert summary_of("case.out")["ranks"] == 4
    command("run", save(TRANSIENT["darcy"], values), "--resume")
    assert summary_of("case.out")["inflow"] == pytest.approx(solve(TRANSIENT["darcy"], values)["inflow"], rel=1e-6)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_sixteen_ranks_against_one(cell):
    values = ROCK | {"mesh": box((10, 2, 1), (80, 24, 12), cell=cell), "output.fields": False}
    alone = solve(COLUMN, values)
    command("run", save(COLUMN, values), ranks=16)
    together = summary_of("case.out")
    print(cell, alone["iterations"], together["iterations"])
    assert together["inflow"] == pytest.approx(alone["inflow"], rel=1e-6)
    assert together["iterations"]["linear"] <= 1.5 * alone["iterations"]["linear"]
