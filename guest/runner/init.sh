#!/bin/busybox sh
# The guest's first process. It runs /script and tells the runner how that ended.
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t debugfs debugfs /sys/kernel/debug
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t devtmpfs devtmpfs /dev
mkdir /dev/pts
mount -t devpts devpts /dev/pts
ip link set lo up

# The kernel patches its page allocator when the first cpuset comes or the last goes. QEMU can leave
# a CPU that runs that code meanwhile with a stale translation, which panics in an int3. So one
# cpuset is made now, while the other CPUs are idle, and stays for good.
echo +cpuset >/sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/permanent

chmod 1777 /tmp
cd /tmp

export PATH=/usr/bin:/bin CI=true TERM=dumb DAGRT_TEST_TIME_SCALE=10
echo
echo "@boot $(uname -rm)"
sh /script </dev/null
status=$?
echo
echo "@exit $status"
poweroff -f
