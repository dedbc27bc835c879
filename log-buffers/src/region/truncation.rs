//! Surviving the truncation of a log's file.
//!
//! Touching a mapped page beyond the end of its file raises SIGBUS. The handler here replaces the
//! missing pages with private zeroed pages, whose trailer says that the session ended as corrupt.
//! The access is then retried. The rest of the crate sees only a corrupt log, which it already
//! tolerates.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, mem, ptr};

use memmap2::MmapRaw;
use rustix::mm::{MapFlags, MremapFlags, ProtFlags, mmap_anonymous, mremap_fixed};

use crate::trailer::{END_SHIFT, Trailer};
use crate::{EndReason, LogKind, LogParams};

/// Four times the publications and subscriptions that a driver admits.
const MAX_MAPPINGS: usize = 1 << 16;
/// An entry is a mapping's address, with the logarithm of the term length and this flag in its low
/// bits. The entry is one word so that a signal handler cannot see it half written.
const SHARED: usize = 64;
const LAYOUT: usize = 2 * SHARED - 1;

/// An entry for each mapped log file. Free entries are zero. Relaxed: a thread that faults in a
/// mapping received the mapping after its entry was made, and no entry points to other data.
static MAPPINGS: [AtomicUsize; MAX_MAPPINGS] = [const { AtomicUsize::new(0) }; MAX_MAPPINGS];
/// The previous action for SIGBUS, and the size of a page.
static SETTINGS: OnceLock<(libc::sigaction, usize)> = OnceLock::new();

/// A mapping's entry in the table, which must be dropped before the mapping is.
pub(super) struct Registration(&'static AtomicUsize);

impl Registration {
    pub fn new(mapping: &MmapRaw, params: &LogParams) -> io::Result<Self> {
        let shared = if params.kind == LogKind::Shared { SHARED } else { 0 };
        let word = mapping.as_ptr().addr() | shared | params.term_length.ilog2() as usize;
        let take = |entry: &&AtomicUsize| {
            entry.load(Relaxed) == 0 && entry.compare_exchange(0, word, Relaxed, Relaxed).is_ok()
        };
        MAPPINGS.iter().find(take).map(Self).ok_or_else(|| {
            io::Error::other(format!("this process has {MAX_MAPPINGS} logs mapped; close some"))
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // The system call that unmaps the log orders this store before any reuse of the log's
        // addresses.
        self.0.store(0, Relaxed);
    }
}

/// Makes a session end as [`EndReason::Corrupt`] when another process truncates its log's file.
/// Truncation would otherwise kill this process with SIGBUS.
///
/// This installs a permanent SIGBUS handler for the whole process. Any other SIGBUS goes to the
/// previous handler.
pub fn catch_truncation() {
    static INSTALLED: std::sync::Once = std::sync::Once::new();
    // SAFETY: all zeros is a valid `sigaction`, and the handler has the signature that SA_SIGINFO
    // asks for. The calls fail only for a bad signal number or pointer.
    INSTALLED.call_once(|| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGBUS, ptr::null(), &mut action);
        SETTINGS.get_or_init(|| (action, libc::sysconf(libc::_SC_PAGESIZE) as usize));
        action.sa_sigaction = on_bus_error as *const () as usize;
        // The standard library's handler, which reports a stack overflow, needs the alternate
        // stack.
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, ptr::null_mut());
    });
}

/// The SIGBUS handler. It takes no lock and allocates nothing.
extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    type Plain = extern "C" fn(c_int);
    type Informed = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    let Some((earlier, page)) = SETTINGS.get() else { return };
    // SAFETY: the kernel passes a valid `info`, which for this code holds an address.
    let address = unsafe { ((*info).si_code == libc::BUS_ADRERR).then(|| (*info).si_addr()) };
    if address.is_some_and(|address| replace_from(address.addr(), *page).is_some()) {
        return;
    }
    // SAFETY: `earlier` came from the kernel, and its flags give its handler's signature.
    unsafe {
        match earlier.sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::sigaction(signal, earlier, ptr::null_mut());
                libc::raise(signal);
            }
            handler if earlier.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Informed>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, Plain>(handler)(signal),
        }
    }
}

/// Replaces a log's pages from `address` to the end, always including the whole trailer. Fails if
/// the address is not in a log, or memory has run out.
fn replace_from(address: usize, page: usize) -> Option<()> {
    let mut words = MAPPINGS.iter().map(|entry| entry.load(Relaxed)).filter(|&word| word != 0);
    let (start, params) = words.find_map(|word| {
        let kind = if word & SHARED != 0 { LogKind::Shared } else { LogKind::Exclusive };
        let (start, params) = (word & !LAYOUT, LogParams::new(kind, 1 << (word % SHARED)));
        (start..start + params.file_length()).contains(&address).then_some((start, params))
    })?;
    let kept = (address - start).min(params.trailer_offset()) / page * page;
    let length = params.file_length() - kept;
    let access = ProtFlags::READ | ProtFlags::WRITE;
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: the zeros are a new mapping, which holds a valid and aligned trailer at that offset.
    // They replace only pages of the log, which stays mapped because this thread is using it. The
    // move is atomic, so no thread sees a zeroed trailer in which the session is still running.
    unsafe {
        let zeros = mmap_anonymous(ptr::null_mut(), length, access, flags).ok()?;
        let trailer = &*zeros.byte_add(params.trailer_offset() - kept).cast::<Trailer>();
        // Relaxed: the system call that follows publishes the store.
        trailer.signals.status.store((EndReason::Corrupt as u64) << END_SHIFT, Relaxed);
        let place = ptr::without_provenance_mut(start + kept);
        mremap_fixed(zeros, length, length, MremapFlags::MAYMOVE, place).ok().map(drop)
    }
}
