//! TLS under ureq with our own [trust](crate::tls). Its own connector cannot pin a certificate.

use std::io::{Read, Write};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::Error;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};

#[derive(Debug)]
pub struct Secure(pub Arc<ClientConfig>);

impl<Tcp: Transport> Connector<Tcp> for Secure {
    type Out = Session<Tcp>;

    fn connect(&self, details: &ConnectionDetails<'_>, tcp: Option<Tcp>) -> Result<Option<Self::Out>, Error> {
        let Some(tcp) = tcp else { return Ok(None) };
        // The handshake follows with the first request, and within its time-out.
        let tls = crate::tls::session(&self.0, details.uri.host().unwrap_or_default())?;
        Ok(Some(Session {
            stream: StreamOwned::new(tls, TransportAdapter::new(tcp, details.current_time.clone())),
            buffers: LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size()),
        }))
    }
}

pub struct Session<Tcp: Transport> {
    stream: StreamOwned<ClientConnection, TransportAdapter<Tcp>>,
    buffers: LazyBuffers,
}

impl<Tcp: Transport> std::fmt::Debug for Session<Tcp> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Session")
    }
}

impl<Tcp: Transport> Transport for Session<Tcp> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        self.stream.write_all(&self.buffers.output()[..amount])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let count = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(count);
        Ok(count > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
