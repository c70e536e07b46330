//! The daemon's end of the socket: a thread a connection, for root and the store's owner only.

use std::io::{self, BufWriter, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use parking_lot::{Condvar, Mutex};

use super::wire::{self, Done, Failure, PIECE_BYTES, Request, Tag};
use crate::control::{Call, Command, Outcome, Service};
use crate::error::{Context, Error, Result};
use crate::fs::is_operator;
use crate::progress::Progress;
use crate::signal::Signal;
use crate::text::show;
use crate::threads::{spawn, spawn_in};

const CONNECTIONS_MAX: usize = 64;
/// For the whole of a request, however it trickles in.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

struct Connection {
    stream: UnixStream,
    /// Keeps frames whole.
    sending: Mutex<()>,
    progress: Progress,
}

#[derive(Default)]
struct State {
    connections: Vec<Arc<Connection>>,
    awaiting_exit: Vec<Arc<Connection>>,
    stopped: bool,
}

pub struct Server {
    service: Arc<Service>,
    listener: UnixListener,
    /// The socket, and the links to it.
    paths: Mutex<Vec<PathBuf>>,
    state: Mutex<State>,
    ended: Condvar,
}

impl Server {
    /// The caller holds the store's lock, so whatever is at `path` is left from a daemon that died.
    pub fn bind(service: &Arc<Service>, path: &Path) -> Result<Arc<Self>> {
        let _ = std::fs::remove_file(path);
        let listener = UnixListener::bind(path).context(format_args!("listen on {}", show(path)))?;
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o600))
            .context(format_args!("protect {}", show(path)))?;
        let _ = std::os::unix::fs::chown(path, Some(service.owner.0), None);
        let paths = Mutex::new(vec![path.into()]);
        Ok(Arc::new(Self { service: service.clone(), listener, paths, state: Mutex::default(), ended: Condvar::new() }))
    }

    /// Gives the socket a second name.
    pub fn link(&self, path: &Path) -> Result<()> {
        let mut paths = self.paths.lock();
        let _ = std::fs::remove_file(path);
        std::os::unix::fs::symlink(&paths[0], path).context(format_args!("create {}", show(path)))?;
        paths.push(path.into());
        Ok(())
    }

    /// Accepts connections until [`Server::stop`].
    pub fn run(self: &Arc<Self>) {
        loop {
            let accepted = self.listener.accept();
            let mut state = self.state.lock();
            let stream = match accepted {
                _ if state.stopped => return,
                Ok((stream, _)) => stream,
                Err(error) => {
                    drop(state);
                    tracing::warn!("cannot accept a connection: {error}");
                    std::thread::sleep(Duration::from_secs(1));
                    continue;
                }
            };
            let connection = Arc::new(Connection { stream, sending: Mutex::default(), progress: Progress::default() });
            if let Err(error) = self.admit(&connection, &state) {
                connection.finish(Err(&error));
                continue;
            }
            let (server, served) = (self.clone(), connection.clone());
            if spawn("command", move || server.serve(&served)).is_ok() {
                state.connections.push(connection);
            }
        }
    }

    fn admit(&self, connection: &Connection, state: &State) -> Result<()> {
        if !is_operator(connection.caller()?, self.service.owner.0) {
            return Err(Error::refused(Errno::EPERM, "this store is not yours", "run fsctl as its owner, or as root"));
        }
        if state.connections.len() + state.awaiting_exit.len() >= CONNECTIONS_MAX {
            return Err(Error::refused(
                Errno::EAGAIN,
                format!("{CONNECTIONS_MAX} commands are running already"),
                "try again later",
            ));
        }
        Ok(())
    }

    fn serve(&self, connection: &Arc<Connection>) {
        let request =
            wire::read_request(&mut Deadline { stream: &connection.stream, at: Instant::now() + REQUEST_TIMEOUT });
        let _ = connection.stream.set_read_timeout(None);
        match request {
            Ok(Request::Run { command, json, here }) => {
                connection.finish(self.execute(connection, &command, json, here).as_ref())
            }
            Ok(Request::AwaitExit) => {
                let mut state = self.state.lock();
                // Those whose unmount failed have gone.
                state.awaiting_exit.retain(|waiting| waiting.send_progress().is_ok());
                state.awaiting_exit.push(connection.clone());
                let _ = connection.send_progress();
            }
            Err(error) => connection.finish(Err(&error)),
        }
        self.state.lock().connections.retain(|other| !Arc::ptr_eq(other, connection));
        self.ended.notify_all();
    }

    fn execute(&self, connection: &Connection, command: &Command, json: bool, here: Option<String>) -> Result<Outcome> {
        let (caller, progress, finished) = (connection.caller()?, &connection.progress, Signal::default());
        std::thread::scope(|scope| {
            // This is also how the daemon learns that the client has gone.
            let report = || {
                while finished.pause(PROGRESS_INTERVAL) {
                    if connection.send_progress().is_err() {
                        return progress.cancel();
                    }
                }
            };
            spawn_in(scope, "progress", report)?;
            let input = &mut Input { connection, piece: io::Cursor::default(), state: InputState::Unasked };
            let output = &mut BufWriter::with_capacity(PIECE_BYTES, Output(connection));
            let here = here.as_deref().unwrap_or(self.service.root_name());
            let outcome = command.run(&self.service, &mut Call { caller, progress, input, output, json, here });
            finished.stop();
            outcome.and_then(|outcome| output.flush().context("write the output").map(|()| outcome))
        })
    }

    /// Takes no more commands, cancels those that run, and waits for them to end.
    pub fn stop(&self) {
        // The mount's device number may be another's by now, and so may the link that is named after it.
        let paths = std::mem::take(&mut *self.paths.lock());
        let is_ours =
            |path: &&PathBuf| **path == paths[0] || std::fs::read_link(path).is_ok_and(|target| target == paths[0]);
        paths.iter().rev().filter(is_ours).for_each(|path| drop(std::fs::remove_file(path)));
        let mut state = self.state.lock();
        state.stopped = true;
        let _ = nix::sys::socket::shutdown(
            std::os::fd::AsRawFd::as_raw_fd(&self.listener),
            nix::sys::socket::Shutdown::Both,
        );
        state.connections.iter().for_each(|connection| connection.progress.cancel());
        self.ended.wait_while_for(&mut state, |state| !state.connections.is_empty(), Duration::from_secs(1));
        // What still runs is waiting for a client that neither reads nor writes.
        state.connections.iter().for_each(|connection| drop(connection.stream.shutdown(Shutdown::Both)));
        self.ended.wait_while(&mut state, |state| !state.connections.is_empty());
    }

    /// Tells those who wait for the daemon's end how closing the store went.
    pub fn say_farewell(&self, closed: &Result<()>) {
        let outcome = Outcome::default();
        self.state
            .lock()
            .awaiting_exit
            .drain(..)
            .for_each(|waiting| waiting.finish(closed.as_ref().map(|()| &outcome)));
    }
}

impl Connection {
    fn caller(&self) -> Result<u32> {
        Ok(getsockopt(&self.stream, PeerCredentials).context("identify the caller")?.uid())
    }

    fn send(&self, tag: Tag, body: &[u8]) -> io::Result<()> {
        let _turn = self.sending.lock();
        wire::write_frame(&mut &self.stream, tag, body)
    }

    fn send_progress(&self) -> io::Result<()> {
        self.send(Tag::Progress, &serde_json::to_vec(&self.progress.read())?)
    }

    fn finish(&self, result: Result<&Outcome, &Error>) {
        let done: Done = result.cloned().map_err(Failure::from);
        let _ = serde_json::to_vec(&done).map(|body| self.send(Tag::Done, &body));
    }
}

struct Deadline<'a> {
    stream: &'a UnixStream,
    at: Instant,
}

impl Read for Deadline<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let too_slow = |_| io::Error::other("it did not arrive in time");
        self.stream.set_read_timeout(Some(self.at.saturating_duration_since(Instant::now()))).map_err(too_slow)?;
        self.stream
            .read(buffer)
            .map_err(|error| if error.kind() == io::ErrorKind::WouldBlock { too_slow(error) } else { error })
    }
}

struct Output<'a>(&'a Connection);

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        self.0.send(Tag::Output, piece).map(|()| piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(PartialEq)]
enum InputState {
    Unasked,
    Flowing,
    Ended,
}

struct Input<'a> {
    connection: &'a Connection,
    piece: io::Cursor<Vec<u8>>,
    state: InputState,
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.state == InputState::Unasked {
            self.connection.send(Tag::Input, &[])?;
            self.state = InputState::Flowing;
        }
        if self.state == InputState::Flowing && self.piece.position() == self.piece.get_ref().len() as u64 {
            let (Tag::Input, piece) = wire::read_frame(&mut &self.connection.stream, wire::REQUEST_BYTES_MAX)? else {
                return Err(io::Error::other("the client sent something other than input"));
            };
            if piece.is_empty() {
                self.state = InputState::Ended;
            }
            self.piece = io::Cursor::new(piece);
        }
        self.piece.read(buffer)
    }
}
