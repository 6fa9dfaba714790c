//! Reading `/proc` and `/sys`, under a root that tests can replace.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::linux::stack::unlocked_bytes;

pub(super) const CPU: &str = "sys/devices/system/cpu";
pub(super) const CAP_IPC_LOCK: u32 = 14;
pub(super) const CAP_SYS_NICE: u32 = 23;

#[derive(Clone, Debug)]
pub(super) struct Facts {
    root: PathBuf,
}

impl Facts {
    pub(super) fn new(root: &Path) -> Self {
        Self { root: root.to_owned() }
    }

    pub(super) fn read(&self, path: &str) -> Option<String> {
        Some(std::fs::read_to_string(self.root.join(path)).ok()?.trim().to_owned())
    }

    pub(super) fn number<T: FromStr>(&self, path: &str) -> Option<T> {
        self.read(path)?.parse().ok()
    }

    /// A number that a device gives as four bytes, not as text.
    pub(super) fn binary_u32(&self, path: &str) -> Option<u32> {
        let mut bytes = [0; 4];
        std::fs::File::open(self.root.join(path)).ok()?.read_exact(&mut bytes).ok()?;
        Some(u32::from_ne_bytes(bytes))
    }

    /// The names in a folder, or none if it is unreadable.
    pub(super) fn entries(&self, folder: &str) -> impl Iterator<Item = String> + use<> {
        let entries = std::fs::read_dir(self.root.join(folder)).into_iter().flatten();
        entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok())
    }

    /// What follows `key` on the first line that starts with it.
    pub(super) fn field(&self, path: &str, key: &str) -> Option<String> {
        let text = self.read(path)?;
        let value = text.lines().find_map(|line| line.strip_prefix(key))?;
        Some(value.trim_start_matches([' ', '\t', ':']).trim_end().to_owned())
    }

    /// A soft resource limit, or `None` if there is none.
    pub(super) fn limit(&self, name: &str) -> Option<u64> {
        self.field("proc/self/limits", name)?.split_whitespace().next()?.parse().ok()
    }

    /// The size of the process's address space in bytes, which is what locking it counts. Once it is
    /// locked, the margins of workers' stacks are left out.
    pub(super) fn address_space(&self) -> Option<u64> {
        let read = |key| self.kilobytes("proc/self/status", key);
        let margins = read("VmLck").filter(|&locked| locked > 0).map(|_| unlocked_bytes() as u64);
        Some(read("VmSize")?.saturating_sub(margins.unwrap_or(0)))
    }

    /// In bytes, a field that is given in `kB`.
    pub(super) fn kilobytes(&self, path: &str, key: &str) -> Option<u64> {
        Some(self.field(path, key)?.strip_suffix(" kB")?.parse::<u64>().ok()? * 1024)
    }

    /// Capabilities held inside a user namespace grant neither priority nor locked memory.
    pub(super) fn capable(&self, capability: u32) -> bool {
        let set = self
            .field("proc/self/status", "CapEff")
            .and_then(|hex| u64::from_str_radix(&hex, 16).ok());
        set.is_some_and(|set| set >> capability & 1 == 1) && !self.in_user_namespace()
    }

    pub(super) fn in_user_namespace(&self) -> bool {
        self.read("proc/self/uid_map")
            .is_some_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]))
    }

    /// A file of this process's cgroup in the version 1 `cpu` hierarchy.
    pub(super) fn cgroup_v1(&self, file: &str) -> Option<i64> {
        let groups = self.read("proc/self/cgroup")?;
        let (controllers, group) = groups
            .lines()
            .filter_map(|line| line.split_once(':')?.1.split_once(':'))
            .find(|(controllers, _)| controllers.split(',').any(|name| name == "cpu"))?;
        // A container sees its own group mounted as the root.
        let folders = [
            format!("{controllers}{group}"),
            format!("cpu{group}"),
            controllers.into(),
            "cpu".into(),
        ];
        folders.iter().find_map(|folder| self.number(&format!("sys/fs/cgroup/{folder}/{file}")))
    }

    /// The folders of this process's cgroup and of its parents, in each hierarchy that can have
    /// `controller`, with whether that is the one of version 2.
    pub(super) fn cgroup_folders(&self, controller: &str) -> Vec<(String, bool)> {
        let (groups, mut folders) = (self.read("proc/self/cgroup").unwrap_or_default(), Vec::new());
        for (controllers, own) in
            groups.lines().filter_map(|it| it.split_once(':')?.1.split_once(':'))
        {
            let is_unified = controllers.is_empty();
            if is_unified || controllers.split(',').any(|name| name == controller) {
                let mount = if is_unified { String::new() } else { format!("/{controller}") };
                let folder = |group: &Path| format!("sys/fs/cgroup{mount}{}", group.display());
                folders.extend(Path::new(own).ancestors().map(|group| (folder(group), is_unified)));
            }
        }
        folders
    }

    /// The CPUs of this process's version 2 cgroup, if that or a parent is an isolated partition.
    pub(super) fn isolated_partition(&self) -> Option<String> {
        let groups = self.read("proc/self/cgroup")?;
        let own = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
        Path::new(own).ancestors().find_map(|group| {
            let read = |file| self.read(&format!("sys/fs/cgroup{}/{file}", group.display()));
            read("cpuset.cpus.effective")
                .filter(|_| read("cpuset.cpus.partition").as_deref() == Some("isolated"))
        })
    }

    pub(super) fn is_preempt_rt(&self) -> bool {
        let version = self.read("proc/sys/kernel/version").unwrap_or_default();
        version.split_whitespace().any(|word| word == "PREEMPT_RT")
            || self.number("sys/kernel/realtime") == Some(1)
    }

    pub(super) fn kernel_version(&self) -> Option<(u32, u32)> {
        let release = self.read("proc/sys/kernel/osrelease")?;
        let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
        Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
    }
}
