# Sourced by the other scripts: `ensure_environment LOCK...` makes .venv and keeps it in step with the lock files.
# shellcheck shell=bash

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv="$root/.venv"

fail() {
    printf 'darcyx: %s\n' "$@" >&2
    exit 1
}

find_python() {
    local candidate
    # pyenv's shims fail for versions that are not selected, so look in its folders too.
    for candidate in ${DARCYX_PYTHON:-python3 python3.12 python3.13 python3.14 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    fail "Python 3.12 or newer was not found. Install it, or set DARCYX_PYTHON to its path:" \
        "  Ubuntu 24.04, Debian 13:  sudo apt-get install python3 python3-venv python3-dev" \
        "  Fedora, RHEL 9:           sudo dnf install python3.12 python3.12-devel" \
        "  elsewhere:                pyenv install 3.12"
}

check_tools() {
    local python=$1 compiler=${CC:-gcc}
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel needs Linux on x86-64; docs/how-to/install.md shows how to install with conda instead."
    command -v "${compiler%% *}" >/dev/null ||
        fail "the C compiler '$compiler' was not found; the forms are compiled with it. Install it, or set CC:" \
            "  Debian, Ubuntu:  sudo apt-get install gcc libc6-dev" \
            "  Fedora, RHEL:    sudo dnf install gcc"
    "$python" -c 'import ensurepip' 2>/dev/null ||
        fail "$python lacks its venv module. Install it:" \
            "  Debian, Ubuntu:  sudo apt-get install python3-venv"
}

is_installed() {
    [ -x "$venv/bin/python" ] && [ "$(cat "$venv/$1.stamp" 2>/dev/null)" = "$(stamp "$1")" ]
}

stamp() {
    cat "$root/$1" "$root/pyproject.toml" | cksum
    echo "$root"
}

install_locked() {
    local python
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python) || exit 1
        check_tools "$python"
        "$python" -m venv --clear "$venv" || exit 1
    fi
    echo "darcyx: installing $1 into $venv" >&2
    local pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps)
    { "${pip[@]}" --require-hashes --only-binary :all: -r "$root/$1" && "${pip[@]}" --no-build-isolation -e "$root"; } >&2 ||
        fail "the installation failed; pip's message is above."
    "$venv/bin/python" -m compileall -q "$root/solvers" >&2 || true
    stamp "$1" >"$venv/$1.stamp"
}

ensure_environment() {
    local lock
    for lock in "$@"; do
        # The jobs of an array may all start at once; one installs and the others wait.
        is_installed "$lock" || (
            if command -v flock >/dev/null; then flock 9; fi
            is_installed "$lock" || install_locked "$lock"
        ) 9>"$root/.venv.lock" || exit 1
    done
}
