#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing. The tests run servers of their own, so the
# services that come with the packages are neither started now nor left to start at boot.
set -euo pipefail

missing=()
for package in "$@"; do
  [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ "${#missing[@]}" != 0 ] || exit 0
if [ "$(id -u)" != 0 ]; then
  echo "Installing needs root. Missing: ${missing[*]}" >&2
  exit 1
fi

policy=/usr/sbin/policy-rc.d
if [ ! -e "$policy" ]; then
  trap 'rm -f "$policy"' EXIT
  printf '#!/bin/sh\nexit 101\n' >"$policy"
  chmod +x "$policy"
fi

echo "Installing ${missing[*]}"
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null

if command -v systemctl >/dev/null; then
  for package in "${missing[@]}"; do
    # etcd-server's unit is etcd. A package without a unit has nothing to disable.
    systemctl disable --quiet "${package%-server}" 2>/dev/null || :
  done
fi
