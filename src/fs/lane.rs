//! Serves a lone caller on its own core, where a request costs about half of what it does across two.
//!
//! The scheduler wakes a caller on another core, unless all that runs on its own is of the idle class. So the serving
//! thread *rides* with the caller: on its core, and in that class. Any other work on that core would starve the rider,
//! whatever locks it holds. A *minder*, which takes no lock, therefore ends the ride as soon as requests stop flowing.

use std::cell::RefCell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::thread::Thread;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, gettid};

use crate::courtesy;

/// A starved rider is set free after between one and two of these.
const MIND: Duration = Duration::from_millis(1);
/// Rides go on while they save more than they cost. These are the microseconds that each event is taken to be worth.
const REQUEST_ON_RIDE_CREDIT: i64 = 10;
const OTHER_REQUEST_CREDIT: i64 = 2;
const ENDED_RIDE_CREDIT: i64 = -2000;
const CREDIT_MAX: i64 = 10_000;
/// The caller's core is looked up after a gap this long, in which it may have moved, and once in so many requests.
const LOOK_GAP: Duration = Duration::from_micros(50);
const LOOK_REQUESTS: u64 = 32;
/// In a thread's `stat`, counted from after its name.
const STATE_FIELD: usize = 0;
const CORE_FIELD: usize = 36;

/// What a serving thread knows of itself and of its last caller.
struct Rider {
    id: Pid,
    core: Option<usize>,
    caller: Option<(u32, File)>,
    last_answer: Instant,
}

thread_local! {
    static RIDER: RefCell<Rider> =
        RefCell::new(Rider { id: gettid(), core: None, caller: None, last_answer: Instant::now() });
}

struct Seat {
    /// The cores that the daemon was given.
    cores: CpuSet,
    /// The thread that may be in the idle class, or zero. Negative while somebody is changing its class.
    rider: AtomicI32,
    /// Those that riders have answered.
    requests: AtomicU64,
    credit: AtomicI64,
    closed: AtomicBool,
}

pub struct Lane {
    seat: Arc<Seat>,
    minder: Thread,
}

impl Lane {
    /// None with one core, or if there is no way back from the idle class: that takes root, or an `RLIMIT_NICE` of 20.
    pub fn open() -> Option<Self> {
        let there_and_back = || {
            // SAFETY: the call takes and returns plain numbers.
            let is_ordinary = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
            is_ordinary && set_class(gettid(), libc::SCHED_IDLE) && set_class(gettid(), libc::SCHED_OTHER)
        };
        std::thread::available_parallelism().ok().filter(|cores| cores.get() > 1)?;
        std::thread::Builder::new().spawn(there_and_back).ok()?.join().ok().filter(|may| *may)?;
        let seat = Arc::new(Seat {
            cores: sched_getaffinity(gettid()).ok()?,
            rider: 0.into(),
            requests: 0.into(),
            credit: 0.into(),
            closed: false.into(),
        });
        let (minded, builder) = (seat.clone(), std::thread::Builder::new().name("minder".into()));
        Some(Self { seat, minder: builder.spawn(move || minded.mind()).ok()?.thread().clone() })
    }

    /// Starts or goes on with a ride, if that pays, and says whether. `caller` is zero if nobody waited for the answer.
    ///
    /// To be called only after the answer: a caller in the middle of `execve` keeps this waiting until that is over.
    pub fn ride(&self, caller: u32) -> bool {
        let seat = &self.seat;
        let rides = RIDER.with_borrow_mut(|rider| {
            let is_riding = seat.rider.load(SeqCst) == rider.id.as_raw();
            let requests = seat.requests.fetch_add(is_riding.into(), SeqCst);
            let credit = seat.credit(if is_riding { REQUEST_ON_RIDE_CREDIT } else { OTHER_REQUEST_CREDIT });
            if caller == 0 || credit < 0 {
                return is_riding;
            }
            let now = Instant::now();
            let gap = now - std::mem::replace(&mut rider.last_answer, now);
            if is_riding && gap < LOOK_GAP && !requests.is_multiple_of(LOOK_REQUESTS) {
                return true;
            }
            let Some(core) = rider.core_of(caller).filter(|core| seat.cores.is_set(*core) == Ok(true)) else {
                seat.credit(ENDED_RIDE_CREDIT);
                return false;
            };
            if !is_riding {
                if seat.rider.compare_exchange(0, -rider.id.as_raw(), SeqCst, SeqCst).is_err() {
                    return false;
                }
                self.minder.unpark();
            }
            if rider.core.replace(core) != Some(core) || !is_riding {
                let mut only = CpuSet::new();
                let _ = only.set(core).and_then(|()| sched_setaffinity(rider.id, &only));
                courtesy::claim_core(core);
            }
            if !is_riding {
                set_class(rider.id, libc::SCHED_IDLE);
                seat.rider.store(rider.id.as_raw(), SeqCst);
            }
            true
        });
        if !rides {
            self.leave();
        }
        rides
    }

    /// Ends this thread's ride, if it is on one. A thread that it starts would inherit its class and its core.
    pub fn leave(&self) {
        RIDER.with_borrow_mut(|rider| {
            if rider.core.take().is_some() {
                self.seat.set_free(rider.id.as_raw());
            }
        });
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.seat.closed.store(true, SeqCst);
        self.minder.unpark();
    }
}

impl Seat {
    fn credit(&self, amount: i64) -> i64 {
        let credit = (self.credit.load(SeqCst) + amount).clamp(-CREDIT_MAX, CREDIT_MAX);
        self.credit.store(credit, SeqCst);
        credit
    }

    /// `seen` is a value of `rider`. A thread that is still changing its class keeps its seat, and is set free again.
    fn set_free(&self, seen: i32) {
        let vacates = seen > 0 && self.rider.compare_exchange(seen, -seen, SeqCst, SeqCst).is_ok();
        set_class(Pid::from_raw(seen.abs()), libc::SCHED_OTHER);
        let _ = sched_setaffinity(Pid::from_raw(seen.abs()), &self.cores);
        courtesy::release_core();
        if vacates {
            self.rider.store(0, SeqCst);
        }
    }

    fn mind(&self) {
        while !self.closed.load(SeqCst) {
            if self.rider.load(SeqCst) == 0 {
                std::thread::park();
                continue;
            }
            let seen = self.requests.load(SeqCst);
            std::thread::sleep(MIND);
            let rider = self.rider.load(SeqCst);
            if rider != 0 && self.requests.load(SeqCst) == seen {
                self.set_free(rider);
                // One that sleeps, on the disk or for want of requests, has lost nothing.
                if open_stat(rider.unsigned_abs()).and_then(|stat| read_field(&stat, STATE_FIELD)) == Some('R') {
                    self.credit(ENDED_RIDE_CREDIT);
                }
            }
        }
    }
}

impl Rider {
    /// The core on which a thread last ran.
    fn core_of(&mut self, thread: u32) -> Option<usize> {
        let known = self.caller.take().filter(|(known, _)| *known == thread).map(|(_, file)| file);
        let (_, stat) = self.caller.insert((thread, known.or_else(|| open_stat(thread))?));
        let core = read_field(stat, CORE_FIELD);
        // The number may have gone to another thread since.
        self.caller.take_if(|_| core.is_none());
        core
    }
}

fn open_stat(thread: u32) -> Option<File> {
    File::open(format!("/proc/{thread}/task/{thread}/stat")).ok()
}

fn read_field<T: FromStr>(stat: &File, field: usize) -> Option<T> {
    let mut line = [0; 1024];
    let len = stat.read_at(&mut line, 0).ok()?;
    let after_name = str::from_utf8(line[..len].rsplit(|byte| *byte == b')').next()?).ok()?;
    after_name.split_ascii_whitespace().nth(field)?.parse().ok()
}

fn set_class(thread: Pid, class: i32) -> bool {
    // SAFETY: the call only reads the parameters, which outlive it.
    unsafe { libc::sched_setscheduler(thread.as_raw(), class, &libc::sched_param { sched_priority: 0 }) == 0 }
}
