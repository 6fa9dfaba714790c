//! Keeping the allocator inside `RLIMIT_MEMLOCK` and `RLIMIT_AS`.

/// The address space that glibc reserves for each arena but the first. All of it counts as locked.
#[cfg(target_env = "gnu")]
const ARENA: u64 = 64 << 20;

/// Lets arenas take at most a quarter of the limit. Without a limit each thread keeps its own, so
/// that a subtask which allocates never waits for the service. Call it before any thread starts.
pub fn limit_arenas() {
    #[cfg(target_env = "gnu")]
    if let Some(limit) = mapping_limit() {
        let arenas = (1 + limit / 4 / ARENA).min(1024);
        // SAFETY: the call only sets a number.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas as libc::c_int) };
    }
}

/// The most address space that the process can have with its memory locked, if there is a limit.
pub(super) fn mapping_limit() -> Option<u64> {
    cfg_select! {
        target_env = "gnu" => enforced_limit().into_iter().chain(address_space_limit()).min(),
        _ => None,
    }
}

#[cfg(target_env = "gnu")]
fn address_space_limit() -> Option<u64> {
    let mut limit = libc::rlimit64 { rlim_cur: libc::RLIM64_INFINITY, rlim_max: 0 };
    // SAFETY: the call only writes to `limit`.
    unsafe { libc::getrlimit64(libc::RLIMIT_AS, &mut limit) };
    Some(limit.rlim_cur).filter(|&limit| limit != libc::RLIM64_INFINITY)
}

/// The limit on locked memory, unless the process may exceed it. It asks the kernel, by reserving more than that.
#[cfg(target_env = "gnu")]
fn enforced_limit() -> Option<u64> {
    let mut limit = libc::rlimit64 { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call only writes to `limit`.
    unsafe { libc::getrlimit64(libc::RLIMIT_MEMLOCK, &mut limit) };
    let beyond = usize::try_from(limit.rlim_cur.checked_add(ARENA)?).ok()?;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_LOCKED;
    // SAFETY: the mapping is new, holds no page, and is removed at once.
    unsafe {
        let mapping = libc::mmap(std::ptr::null_mut(), beyond, libc::PROT_NONE, flags, -1, 0);
        if mapping == libc::MAP_FAILED {
            return Some(limit.rlim_cur);
        }
        libc::munmap(mapping, beyond);
    }
    None
}
