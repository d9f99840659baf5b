#!/bin/bash
# Installs what the Gazebo tests need, on Debian 12, as root. A second run only checks.
#
# Debian 11 is the last release that carries Gazebo Classic, so it goes in a chroot, which is
# cached outside the checkout. classic.py looks for it in the same place.
set -Eeuo pipefail

here=$(dirname "$(readlink -f "$0")")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/safe_rlmpc_ros
root=$cache/gazebo-classic
host_packages=(mmdebstrap debian-archive-keyring iproute2 ignition-tools libsdformat-dev)
chroot_packages=gazebo,libgazebo-dev,g++,pkg-config

fail() {
  echo "error: Gazebo could not be installed: $1" >&2
  exit 1
}
trap 'fail "line $LINENO of $0 failed; its output is above"' ERR

# Waits for a package manager that a new machine may still be running.
apt_get() {
  DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300 "$@"
}

# One unreachable third-party source must not stop us; a missing Debian index does, later.
update_lists() {
  apt_get update || echo "warning: some of apt's sources could not be read" >&2
}

install_host_packages() {
  local package missing=()
  for package in "${host_packages[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null || true) == installed ]] ||
      missing+=("$package")
  done
  if ((${#missing[@]})); then
    update_lists
    apt_get install -y --no-install-recommends "${missing[@]}"
  fi
}

debian_mirror() {
  # shellcheck disable=SC2016  # apt expands the field
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Component: main' | sed -n 1p
}

make_chroot() {
  local mirror setting options=()
  [[ -n $(debian_mirror) ]] || update_lists
  mirror=$(debian_mirror)
  [[ -n $mirror ]] || fail "apt's sources name no Debian mirror that can be reached"
  # mmdebstrap reads none of the machine's apt settings, and the mirror may need these.
  while read -r setting; do
    options+=("--aptopt=$setting")
  done < <(apt-config dump | grep -iE '^Acquire::(https?::Proxy|Check-Date|Check-Valid-Until)' || true)
  # An interrupted run may have left mounts in there.
  rm -rf --one-file-system "$root" "$root.partial"
  mmdebstrap --mode=root --variant=apt --include="$chroot_packages" \
    --aptopt='Acquire::Retries "3"' "${options[@]}" bullseye "$root.partial" "$mirror"
  echo "$chroot_packages" >"$root.partial/packages"
  mv "$root.partial" "$root"
}

# The copy of the source is renamed last, so it stands for a finished build.
build_plugin() {
  mkdir -p "$root/plugin"
  cp "$here/lockstep_plugin.cc" "$root/plugin/next.cc"
  # shellcheck disable=SC2016  # the chroot's shell expands it
  chroot "$root" env -i PATH=/usr/bin:/bin sh -ec 'cd /plugin
    g++ -std=c++17 -shared -fPIC -o liblockstep.so next.cc $(pkg-config --cflags --libs gazebo)'
  mv "$root/plugin/next.cc" "$root/plugin/lockstep_plugin.cc"
}

((EUID == 0)) || fail "a chroot needs root. Run this with sudo, in a container or a virtual machine."
command -v apt-get >/dev/null || fail "this is not Debian, whose packages the tests use"
mkdir -p "$cache"
exec 9>"$cache/install.lock"
flock 9

install_host_packages
[[ -f $root/packages && $(<"$root/packages") == "$chroot_packages" ]] || make_chroot
cmp -s "$here/lockstep_plugin.cc" "$root/plugin/lockstep_plugin.cc" || build_plugin
unshare --net --mount ip link set lo up || fail "this machine does not let root make a namespace"
echo "Gazebo $(chroot "$root" pkg-config --modversion gazebo) is in $root"
