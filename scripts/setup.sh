# Sourced by the other scripts: makes or reuses .venv or $environment, and installs the project with the extras in $1.
# Further arguments go to pip.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
environment="${environment:-.venv}"
[ -x "$environment"/bin/pip ] || "${PYTHON:-python3}" -m venv "$environment"
stamp="$environment/.installed-${1:-plain}"
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing into $environment. With torch, the first time takes a few minutes."
    "$environment"/bin/pip install --quiet --editable ".${1:+[$1]}" "${@:2}"
    cp pyproject.toml "$stamp"
fi
export PATH="$PWD/$environment/bin:$PATH"
