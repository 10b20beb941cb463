#!/usr/bin/env bash
# hosts.sh ROOT: a laptop, a head and a worker on one bridge, with no route out.
# Run it as process 1 of new network, PID, mount and UTS namespaces. It becomes the laptop, and when its
# standard input closes, all three end with everything that runs on them.
set -euo pipefail
root=$1
name=${2:-laptop}

if [ "$name" = laptop ]; then
  mount -t tmpfs none /run
  mkdir /run/sshd
  mount -t tmpfs none /var/log # sshd records logins there.
  for file in passwd hosts; do mount --bind "$root/$file" "/etc/$file"; done
  ip link add hub type bridge
  ip address add "$(getent hosts laptop | cut -d' ' -f1)/24" dev hub
  ip link set hub up
  for node in head worker; do
    ip netns add $node
    ip link add to-$node type veth peer name eth0 netns $node
    ip link set to-$node master hub up
    ip -n $node address add "$(getent hosts $node | cut -d' ' -f1)/24" dev eth0
    ip -n $node link set eth0 up
  done
  # Each node needs its own copy of the mounts before the laptop's /tmp hides ROOT.
  for node in head worker; do
    ip netns exec $node unshare --pid --uts --fork --mount-proc bash "$0" "$root" $node &
    until [ -e "$root/$node/ready" ]; do kill -0 $!; sleep 0.1; done
  done
fi

hostname "$name"
ip link set lo up
mount -t tmpfs none /dev/shm
mount --bind "$root/$name" /mnt
mount --bind "$root/shared" /mnt/shared
mount --bind "$root/$name/tmp" /tmp
touch /mnt/ready

if [ "$name" = laptop ]; then
  cat >/dev/null
else
  /usr/sbin/sshd -D -e -f /mnt/sshd_config
fi
