#!/usr/bin/env bash
# Installs packages.txt from conda-forge into the user's cache, where server.py looks for it.
# It needs no root. A second run only checks.
set -euo pipefail

packages=$(dirname "$(readlink -f "$0")")/packages.txt
cache=${XDG_CACHE_HOME:-$HOME/.cache}/safe_rlmpc_ros
prefix=$cache/gz-sim

mkdir -p "$cache"
exec 9>"$prefix.lock"
flock 9

if ! cmp -s "$packages" "$prefix/packages.txt"; then
  if ! installer=$(type -P micromamba || type -P mamba || type -P conda); then
    echo "error: gz-sim comes from conda-forge, but there is no micromamba, mamba or conda on" >&2
    echo "the PATH. micromamba is a single file, and needs no root. To get it, see" >&2
    echo "https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html" >&2
    exit 1
  fi
  echo "Installing gz-sim into $prefix. It takes 3 GB, and a minute or more."
  rm -rf "$prefix"
  # The downloads get a folder of their own, so that they can be deleted afterwards.
  CONDA_PKGS_DIRS=$prefix.downloads "$installer" create --yes --quiet --prefix "$prefix" \
    --override-channels --channel conda-forge --file "$packages"
  rm -rf "$prefix.downloads"
  # This copy comes last, so it stands for a finished installation.
  cp "$packages" "$prefix/packages.txt"
fi
echo "gz-sim is in $prefix"
