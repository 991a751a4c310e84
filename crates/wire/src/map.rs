//! The memory map, which keeps libraries and caches out of anonymous memory.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};
use std::{io, mem, ptr};

use bytes::Bytes;
use memmap2::Mmap;

use crate::lock::lock;

/// The addresses of every [`Guarded`] map. No mapped byte is read while it is locked.
static GUARDED: Mutex<Vec<Range<usize>>> = Mutex::new(Vec::new());
/// It is set when the first map is guarded.
static HANDLER: OnceLock<Handler> = OnceLock::new();

/// A map whose lost pages read as zeros.
struct Guarded(Mmap);

/// What [`on_bus_error`] needs.
struct Handler {
    page_bytes: usize,
    /// What the process did about SIGBUS before.
    earlier: libc::sigaction,
}

/// The whole of a packed library, a ticket or a spool.
pub fn map(file: &File) -> io::Result<Bytes> {
    map_whole(file).map(Bytes::from_owner)
}

/// The whole of a file whose reader checks what comes of its bytes. If the file is cut short or its disk
/// fails, the map has zeros from that page on, where a plain one would kill the process with SIGBUS.
pub fn map_or_zeros(file: &File) -> io::Result<Bytes> {
    HANDLER.get_or_init(Handler::install);
    let map = Guarded(map_whole(file)?);
    lock(&GUARDED).push(map.addresses());
    Ok(Bytes::from_owner(map))
}

fn map_whole(file: &File) -> io::Result<Mmap> {
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // SAFETY: the map is sound while no one writes to the file. mupir writes each of these files
    // once and replaces it only by a rename, and the docs ask operators to do the same. A spool has no
    // name and never shrinks, and each of its bytes is written once, before anyone reads it.
    unsafe { Mmap::map(file) }
}

/// A file that is written in place as memory.
pub type Scratch = memmap2::MmapMut;

/// The whole of `file`, which must have no name.
pub fn map_scratch(file: File) -> io::Result<Scratch> {
    // SAFETY: no one else can reach a file with no name, and its only handle ends here.
    unsafe { Scratch::map_mut(&file) }
}

impl Guarded {
    fn addresses(&self) -> Range<usize> {
        let start = self.0.as_ptr().addr();
        start..start + self.0.len()
    }
}

impl AsRef<[u8]> for Guarded {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        lock(&GUARDED).retain(|addresses| *addresses != self.addresses());
    }
}

impl Handler {
    fn install() -> Self {
        // SAFETY: zeros are a valid `sigaction`, both pointers lead to one, and the handler has the
        // signature that `SA_SIGINFO` asks for.
        unsafe {
            let mut ours: libc::sigaction = mem::zeroed();
            let mut earlier: libc::sigaction = mem::zeroed();
            ours.sa_sigaction = on_bus_error as *const () as usize;
            ours.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            libc::sigaction(libc::SIGBUS, &ours, &mut earlier);
            Self { page_bytes: libc::sysconf(libc::_SC_PAGESIZE) as usize, earlier }
        }
    }

    /// Puts zeros in a guarded map from the page of `address` to its end, and says whether it could.
    ///
    /// The lock may be taken here, since a thread that faults on a map does not hold it.
    fn put_zeros(&self, address: *mut c_void) -> bool {
        let guarded = lock(&GUARDED);
        let Some(map) = guarded.iter().find(|map| map.contains(&address.addr())) else {
            return false;
        };
        let page = address.map_addr(|address| address - address % self.page_bytes);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: these pages belong to a map that cannot be dropped while the lock is held, and they
        // stay readable. To its readers it is as if zeros had been written to the file.
        let zeros =
            unsafe { libc::mmap(page, map.end - page.addr(), libc::PROT_READ, flags, -1, 0) };
        zeros != libc::MAP_FAILED
    }
}

/// When it returns, the read that faulted is made again. Any other fault then meets the earlier handler.
extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let Some(handler) = HANDLER.get() else { return };
    // SAFETY: the kernel gives a valid `info`.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr()) };
    let is_fault = [libc::BUS_ADRALN, libc::BUS_ADRERR, libc::BUS_OBJERR].contains(&code);
    if is_fault && handler.put_zeros(address) {
        return;
    }
    // SAFETY: both calls are allowed in a handler, and `earlier` came from the kernel.
    unsafe {
        libc::sigaction(signal, &handler.earlier, ptr::null_mut());
        if !is_fault {
            libc::raise(signal);
        }
    }
}
