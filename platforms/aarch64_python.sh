#!/usr/bin/env bash
# Usage: aarch64_python.sh FOLDER TORCH REQUIREMENT...
# Makes FOLDER/python, which runs Debian's Python for 64-bit ARM under qemu-user, with these packages.
# apt works on lists of its own, so the system is not changed.
set -euo pipefail
mkdir -p "$1"/{lists/partial,cache/archives/partial,root}
folder=$(realpath "$1") && shift

touch "$folder/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::Cache="$folder/cache"
  -o Dir::State::Lists="$folder/lists" -o Dir::State::status="$folder/status")
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends python3 libpython3-dev libstdc++6
for package in "$folder"/cache/archives/*.deb; do dpkg-deb -x "$package" "$folder/root"; done

# A test's child process must go through qemu too, and must not import the checkout.
cat > "$folder/python" <<END
#!/bin/sh
export PYTHONEXECUTABLE=$folder/python PYTHONSAFEPATH=1
PYTHONPATH=$folder/site exec qemu-aarch64 -L $folder/root $folder/root/usr/bin/python3 "\$@"
END
chmod +x "$folder/python"
version=$("$folder/python" -c 'import sysconfig; print(sysconfig.get_python_version())')
install=(pip install -q --no-compile --only-binary :all: --python-version "$version" --target "$folder/site"
  --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
# pip judges conditional requirements by this machine, and would fetch CUDA's libraries for torch.
"${install[@]}" --no-deps "$1" && shift
mapfile -t unconditional < <(sed -n '/;/d; s/^Requires-Dist: //p' "$folder"/site/torch-*/METADATA)
"${install[@]}" "${unconditional[@]}" sympy "$@"
