//! The bytes of a MAVLink link: a serial port, UDP or TCP.
//!
//! The `mavlink` crate's own connections cannot time out, and answer whoever wrote last.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serial2::SerialPort;

use crate::io::device::{self, READ_TIMEOUT, WRITE_TIMEOUT};
use crate::types::config::Address;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// An autopilot sends a heartbeat every second, so a stream this silent has lost its other end.
const DEAD_STREAM: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) enum Connection {
    Serial(Arc<SerialPort>),
    /// With the autopilot's address, once it has been heard.
    UdpIn(Arc<UdpSocket>, Option<SocketAddr>),
    UdpOut(Arc<UdpSocket>),
    Tcp(Arc<TcpStream>),
}

pub(super) fn connect(address: &Address) -> Result<Connection> {
    let connected = match address {
        Address::Serial { device, baud } => {
            return Ok(Connection::Serial(Arc::new(device::open_serial(device, *baud)?)));
        }
        Address::UdpIn(place) => bind(place.as_str()).map(|it| Connection::UdpIn(it, None)),
        Address::UdpOut(place) => resolve(place).and_then(udp_to),
        Address::TcpOut(place) => resolve(place).and_then(tcp_to),
    };
    connected.with_context(|| format!("cannot open {address}"))
}

/// Autopilots listen on IPv4, where a name has both kinds.
fn resolve(place: &str) -> io::Result<SocketAddr> {
    place.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound.into())
}

fn bind(place: impl ToSocketAddrs) -> io::Result<Arc<UdpSocket>> {
    let socket = UdpSocket::bind(place)?;
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
    socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
    Ok(Arc::new(socket))
}

/// A connected socket hears its peer alone.
fn udp_to(peer: SocketAddr) -> io::Result<Connection> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = bind((if peer.ip().is_loopback() { peer.ip() } else { any }, 0))?;
    socket.connect(peer)?;
    Ok(Connection::UdpOut(socket))
}

fn tcp_to(peer: SocketAddr) -> io::Result<Connection> {
    let stream = TcpStream::connect_timeout(&peer, CONNECT_TIMEOUT)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(READ_TIMEOUT))?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    Ok(Connection::Tcp(Arc::new(stream)))
}

impl Connection {
    pub(super) fn send(&self, frame: &[u8]) -> io::Result<()> {
        match self {
            Self::Serial(port) => port.write_all(frame),
            Self::UdpIn(_, None) => Ok(()),
            Self::UdpIn(socket, Some(peer)) => socket.send_to(frame, peer).map(drop),
            Self::UdpOut(socket) => socket.send(frame).map(drop),
            Self::Tcp(stream) => stream.as_ref().write_all(frame),
        }
    }

    /// What the receiver has just read came from the autopilot.
    pub(super) fn answer_to(&mut self, receiver: &Receiver) {
        if let Self::UdpIn(_, peer) = self {
            *peer = receiver.sender;
        }
    }
}

pub(super) struct Receiver {
    connection: Connection,
    sender: Option<SocketAddr>,
    heard: Instant,
    /// Endless garbage must not keep the thread from its timers.
    deadline: Instant,
}

impl Receiver {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, sender: None, heard: Instant::now(), deadline: Instant::now() }
    }

    /// Allows time for one more message.
    pub(super) fn renew(&mut self) {
        self.deadline = Instant::now() + READ_TIMEOUT;
    }
}

impl Read for Receiver {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let nothing = || io::Error::from(io::ErrorKind::TimedOut);
        if Instant::now() > self.deadline {
            return Err(nothing());
        }
        match &self.connection {
            Connection::Serial(port) => port.read(buffer),
            Connection::Tcp(_) if self.heard.elapsed() > DEAD_STREAM => {
                Err(io::Error::other("nothing has come for 10 s"))
            }
            Connection::Tcp(stream) => {
                stream.as_ref().read(buffer).inspect(|_| self.heard = Instant::now())
            }
            // Neither an empty datagram nor a peer that is not there yet ends a UDP link.
            Connection::UdpIn(socket, _) | Connection::UdpOut(socket) => {
                match socket.recv_from(buffer) {
                    Ok((count @ 1.., sender)) => {
                        self.sender = Some(sender);
                        Ok(count)
                    }
                    _ => Err(nothing()),
                }
            }
        }
    }
}
