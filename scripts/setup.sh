# Sourced by the other scripts: makes or reuses .venv, and installs the project with the extras in $1.
# Further arguments go to pip.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
stamp=".venv/.installed-${1:-plain}"
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing into .venv. With torch, the first time takes a few minutes."
    .venv/bin/pip install --quiet --editable ".${1:+[$1]}" "${@:2}"
    cp pyproject.toml "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
