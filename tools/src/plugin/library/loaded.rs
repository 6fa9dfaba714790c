//! The libraries that are loaded, and the tasks that use each.
//!
//! 1. All tasks that name one version of a file share one [`Library`].
//! 2. When the last has gone it is unloaded, unless a thread, a key, a signal handler or the environment
//!    may still lead into it. The loader itself keeps one that has unique symbols.
//! 3. One that stays is detached from its file, and tried again at each later load and removal.
//!
//! Constructors and destructors may never return, so no lock is held while they run.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dagrt::text::escaped;

use super::file::{Version, refusal};
use super::leftovers::{Census, Leftover, environment};
use super::loader::Handle;
use super::segments::Segments;
use super::stale::{Object, Objects, has};
use crate::plugin::crash::Site;
use crate::plugin::{signals, warnings};
use crate::process::{Failure, plugin_thread};

/// Package managers replace these by renaming, and they are not part of a plugin's release.
const SYSTEM_FOLDERS: [&str; 4] = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"];

static LOADED: Mutex<Loaded> = Mutex::new(Loaded { entries: Vec::new(), objects: Vec::new() });

struct Loaded {
    entries: Vec<Entry>,
    /// In the order of loading.
    objects: Vec<Arc<Object>>,
}

struct Entry {
    library: Arc<Library>,
    /// For each task its first node that uses the library, and the path that it names.
    users: Vec<(Arc<Site>, PathBuf)>,
    /// Stands for the last task that has left it.
    former: Option<Arc<Site>>,
    /// What its constructors and set-ups have started.
    claimed: BTreeSet<Leftover>,
}

pub struct Library {
    pub handle: Handle,
    pub object: Arc<Object>,
    /// Its own segments, and those of every library that came with it.
    brought: Vec<Segments>,
    before: Census,
}

/// A library that has just been loaded.
struct Arrival {
    library: Library,
    new_objects: Vec<Arc<Object>>,
    /// What their constructors have left behind.
    started: Vec<Leftover>,
}

/// One task's use of a library, which stays loaded for as long as this lives.
pub struct Use {
    /// Only the drop takes it.
    library: Option<Arc<Library>>,
    site: Arc<Site>,
}

impl Use {
    pub fn new(path: &Path, site: &Arc<Site>) -> Result<Self, Failure> {
        let version = Version::read(path).map_err(|error| refusal(path, error))?;
        unload_unused();
        let mut loaded = lock();
        let objects = loaded.objects();
        objects.check_links(&version)?;
        let user = (site.clone(), path.to_owned());
        if let Some(entry) =
            loaded.entries.iter_mut().find(|it| it.library.object.version.is(&version))
        {
            entry.users.push(user);
            entry.former = None;
            return Ok(Self { library: Some(entry.library.clone()), site: site.clone() });
        }
        drop(loaded);

        let Arrival { library, new_objects, started } = Library::load(version, &objects, site)?;
        let library = Arc::new(library);
        let (users, claimed) = (vec![user], BTreeSet::new());
        let mut loaded = lock();
        loaded.objects.extend(new_objects);
        loaded.entries.push(Entry { library: library.clone(), users, former: None, claimed });
        drop(loaded);
        let this = Self { library: Some(library), site: site.clone() };
        this.claim(site, started);
        Ok(this)
    }

    pub fn library(&self) -> &Arc<Library> {
        self.library.as_ref().expect("only the drop takes it")
    }

    /// Notes what a call of `site`'s has left behind.
    pub fn claim(&self, site: &Site, leftovers: Vec<Leftover>) {
        site.add_threads(leftovers.iter().filter_map(Leftover::thread));
        if let Some(entry) = lock().entry(self.library()) {
            entry.claimed.extend(leftovers);
        }
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        if let Some(library) = self.library.take()
            && let Some(entry) = lock().entry(&library)
        {
            entry.users.retain(|(site, _)| !Arc::ptr_eq(site, &self.site));
            if entry.users.is_empty() {
                let former = self.site.sibling();
                former.add_code(library.object.segments.code());
                entry.former = Some(former);
            }
        }
        unload_unused();
    }
}

impl Library {
    fn load(version: Version, objects: &Objects, site: &Arc<Site>) -> Result<Arrival, Failure> {
        let (earlier, before) = (Segments::all(), Census::take());
        let handle = match objects.copy_needed_by(&version)? {
            Some(weakened) => Handle::open_copy(&version, &weakened, site)?,
            None => Handle::open(&version, site)?,
        };
        let (now, started) = (Segments::all(), before.added(&Census::take()));
        let brought: Vec<_> = now.iter().filter(|it| !earlier.contains(it)).cloned().collect();
        // If another library links to it, the loader has it already, and by another name.
        let own = now.iter().find(|it| handle.is(it)).or_else(|| {
            let is_it = |it: &&Segments| Version::read(it.name()).is_ok_and(|it| it.is(&version));
            now.iter().find(is_it)
        });
        let own = own.ok_or_else(|| refusal(&version.path, "it changed while it was loaded"))?;
        let object = Arc::new(Object { version, segments: own.clone() });

        let is_private = |it: &&Segments| !SYSTEM_FOLDERS.iter().any(|f| it.name().starts_with(f));
        let linked = brought.iter().filter(|&it| it != own).filter(is_private).filter_map(|it| {
            Some(Arc::new(Object { version: Version::read(it.name()).ok()?, segments: it.clone() }))
        });
        let new_objects: Vec<_> = [object.clone()].into_iter().chain(linked).collect();
        if started.iter().all(|leftover| leftover.thread().is_none()) {
            for object in new_objects.iter().filter(|it| brought.contains(&it.segments)) {
                // SAFETY: it is loaded, and no thread can be writing to it yet, as one may later. If
                // this fails, it is tried again then.
                let _ = unsafe { object.segments.detach(libc::PROT_WRITE) };
            }
        }
        Ok(Arrival { library: Self { handle, object, brought, before }, new_objects, started })
    }
}

impl Loaded {
    fn entry(&mut self, library: &Arc<Library>) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| Arc::ptr_eq(&entry.library, library))
    }

    fn used(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.entries.iter().filter(|entry| !entry.users.is_empty())
    }

    fn objects(&self) -> Objects {
        let mut objects = Objects { all: self.objects.clone(), used: Vec::new() };
        for object in self.used().map(|entry| &entry.library.object) {
            let linked = objects.linked_by(&object.version);
            objects.used.extend(linked.into_iter().chain([object.clone()]));
        }
        objects
    }

    /// Whether anything can still run the code of `entry`. What has appeared since it was loaded counts,
    /// unless another library's constructor or set-up is known to have made it.
    fn may_be_running(&self, entry: &Entry, now: &Census) -> bool {
        let is_anothers = |it: &Leftover| {
            !entry.claimed.contains(it)
                && self.entries.iter().any(|other| other.claimed.contains(it))
        };
        let Library { before, brought, .. } = &*entry.library;
        !before.added(now).iter().all(is_anothers)
            || (signals::handlers().chain(environment()))
                .any(|address| brought.iter().any(|it| it.holds(address)))
    }
}

fn unload_unused() {
    let mut loaded = lock();
    if loaded.entries.iter().any(|entry| entry.users.is_empty())
        && plugin_thread::loader_holder().is_none()
    {
        let now = Census::take();
        let is_free = |it: &Entry| it.users.is_empty() && !loaded.may_be_running(it, &now);
        let mut are_free = Vec::from_iter(loaded.entries.iter().map(is_free)).into_iter();
        let mut free: Vec<_> =
            loaded.entries.extract_if(.., |_| are_free.next() == Some(true)).collect();
        drop(loaded);
        free.reverse();
        free.retain(|it| {
            // SAFETY: nothing leads into the library, and with its entry gone nothing can find it.
            it.former.as_ref().is_none_or(|site| !unsafe { it.library.handle.close(site) })
        });
        loaded = lock();
        loaded.entries.extend(free);
    }
    let mapped = Segments::all();
    loaded.objects.retain(|object| mapped.contains(&object.segments));
    let objects = loaded.objects();
    for object in objects.all.iter().filter(|object| !has(&objects.used, object)) {
        // SAFETY: it is loaded. Its data has been detached before, unless its constructor started a
        // thread. Then a write may be lost, but no task depends on the library any more.
        if let Err(error) = unsafe { object.segments.detach(libc::PROT_READ) } {
            warnings::add_lasting(format!(
                "{} stays mapped though no task uses it, and cannot be copied ({error}). Replace it \
                 only by renaming",
                escaped(object.version.path.display())
            ));
        }
    }
}

/// A warning for each library whose tasks are split between versions.
pub fn split_versions() -> Vec<String> {
    let loaded = lock();
    let names = |entry: &Entry| {
        let first = escaped(entry.users[0].0.task());
        match entry.users.len() {
            1 => format!("`{first}`"),
            count => format!("`{first}` and {} more", count - 1),
        }
    };
    let describe = |(index, older): (usize, &Entry)| {
        let version = &older.library.object.version;
        let is_same = |it: &&Entry| it.library.object.version.has_same_place_as(version);
        let newer = loaded.used().skip(index + 1).find(is_same)?;
        Some(format!(
            "two versions of {} are loaded, an earlier one for {} and a later one for {}, so these \
             tasks share none of its globals. Fix: if they should, remove them all and add them again",
            escaped(version.path.display()),
            names(older),
            names(newer)
        ))
    };
    loaded.used().enumerate().filter_map(describe).collect()
}

/// Whether loading these users again would give them other code: the file of one of their libraries,
/// or of one that those link to, is not the one that was loaded.
pub fn has_changed(is_asked_of: impl Fn(&Site) -> bool) -> bool {
    let loaded = lock();
    let objects = loaded.objects();
    let differs = |path: &Path, it: &Version| !Version::read(path).is_ok_and(|now| now.is(it));
    loaded.used().any(|entry| {
        let version = &entry.library.object.version;
        let mut paths = entry.users.iter().filter(|(site, _)| is_asked_of(site));
        paths.any(|(_, path)| differs(path, version) || objects.check_links(version).is_err())
    })
}

fn lock() -> MutexGuard<'static, Loaded> {
    LOADED.lock().unwrap_or_else(PoisonError::into_inner)
}
