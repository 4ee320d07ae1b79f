#!/bin/sh
# Prints a Python that the DOLFINx wheels run on. Set PYTHON to choose one yourself.
# Each candidate is run, because a pyenv shim can exist and still fail.
for python in "$PYTHON" python3 python3.12 python3.13 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python \
    "$HOME"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3; do
    if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
        echo "$python"
        exit 0
    fi
done
cat >&2 <<'END'
No Python 3.12 or newer with venv support was found. Get one with any of
    uv python install 3.12
    pyenv install 3.12
    apt-get install python3.12-venv
and run make again, or name yours: make demo PYTHON=/path/to/python
END
exit 1
