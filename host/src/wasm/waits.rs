//! `wasi:io`, with every call that can block held to the deadline.

use wasmtime::Result;
use wasmtime::component::{HasSelf, Linker, Resource};
use wasmtime_wasi::p2::bindings::io::poll as async_poll;
use wasmtime_wasi::p2::bindings::io::streams::{
    HostInputStream as AsyncInput, HostOutputStream as AsyncOutput,
};
use wasmtime_wasi::p2::bindings::sync::io::{poll, streams};
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream, DynPollable, StreamError, StreamResult};

use super::host::Host;
use crate::pipeline::Failure;

type Input = Resource<DynInputStream>;
type Output = Resource<DynOutputStream>;
type Pollable = Resource<DynPollable>;

/// Replaces what WASI has linked under these names.
pub(super) fn add_to_linker(linker: &mut Linker<Host>) -> Result<()> {
    linker.allow_shadowing(true);
    poll::add_to_linker::<_, HasSelf<_>>(linker, |host| host)?;
    streams::add_to_linker::<_, HasSelf<_>>(linker, |host| host)?;
    linker.allow_shadowing(false);
    Ok(())
}

fn trap(failure: Failure) -> StreamError {
    StreamError::Trap(failure.into())
}

impl poll::Host for Host {
    fn poll(&mut self, list: Vec<Pollable>) -> Result<Vec<u32>> {
        self.deadline.wait(async_poll::Host::poll(&mut self.wasi.table, list))?
    }
}

impl poll::HostPollable for Host {
    fn block(&mut self, pollable: Pollable) -> Result<()> {
        self.deadline.wait(async_poll::HostPollable::block(&mut self.wasi.table, pollable))?
    }

    fn ready(&mut self, pollable: Pollable) -> Result<bool> {
        poll::HostPollable::ready(&mut self.wasi.table, pollable)
    }

    fn drop(&mut self, pollable: Pollable) -> Result<()> {
        poll::HostPollable::drop(&mut self.wasi.table, pollable)
    }
}

impl streams::Host for Host {
    fn convert_stream_error(&mut self, error: StreamError) -> Result<streams::StreamError> {
        streams::Host::convert_stream_error(&mut self.wasi.table, error)
    }
}

impl streams::HostInputStream for Host {
    fn blocking_read(&mut self, stream: Input, len: u64) -> StreamResult<Vec<u8>> {
        let work = AsyncInput::blocking_read(&mut self.wasi.table, stream, len);
        self.deadline.wait(work).map_err(trap)?
    }

    fn blocking_skip(&mut self, stream: Input, len: u64) -> StreamResult<u64> {
        let work = AsyncInput::blocking_skip(&mut self.wasi.table, stream, len);
        self.deadline.wait(work).map_err(trap)?
    }

    fn read(&mut self, stream: Input, len: u64) -> StreamResult<Vec<u8>> {
        AsyncInput::read(&mut self.wasi.table, stream, len)
    }

    fn skip(&mut self, stream: Input, len: u64) -> StreamResult<u64> {
        AsyncInput::skip(&mut self.wasi.table, stream, len)
    }

    fn subscribe(&mut self, stream: Input) -> Result<Pollable> {
        AsyncInput::subscribe(&mut self.wasi.table, stream)
    }

    fn drop(&mut self, stream: Input) -> Result<()> {
        streams::HostInputStream::drop(&mut self.wasi.table, stream)
    }
}

impl streams::HostOutputStream for Host {
    fn blocking_write_and_flush(&mut self, stream: Output, bytes: Vec<u8>) -> StreamResult<()> {
        let work = AsyncOutput::blocking_write_and_flush(&mut self.wasi.table, stream, bytes);
        self.deadline.wait(work).map_err(trap)?
    }

    fn blocking_write_zeroes_and_flush(&mut self, stream: Output, len: u64) -> StreamResult<()> {
        let work = AsyncOutput::blocking_write_zeroes_and_flush(&mut self.wasi.table, stream, len);
        self.deadline.wait(work).map_err(trap)?
    }

    fn blocking_flush(&mut self, stream: Output) -> StreamResult<()> {
        let work = AsyncOutput::blocking_flush(&mut self.wasi.table, stream);
        self.deadline.wait(work).map_err(trap)?
    }

    fn blocking_splice(&mut self, stream: Output, from: Input, len: u64) -> StreamResult<u64> {
        let work = AsyncOutput::blocking_splice(&mut self.wasi.table, stream, from, len);
        self.deadline.wait(work).map_err(trap)?
    }

    fn check_write(&mut self, stream: Output) -> StreamResult<u64> {
        AsyncOutput::check_write(&mut self.wasi.table, stream)
    }

    fn write(&mut self, stream: Output, bytes: Vec<u8>) -> StreamResult<()> {
        AsyncOutput::write(&mut self.wasi.table, stream, bytes)
    }

    fn write_zeroes(&mut self, stream: Output, len: u64) -> StreamResult<()> {
        AsyncOutput::write_zeroes(&mut self.wasi.table, stream, len)
    }

    fn flush(&mut self, stream: Output) -> StreamResult<()> {
        AsyncOutput::flush(&mut self.wasi.table, stream)
    }

    fn splice(&mut self, stream: Output, from: Input, len: u64) -> StreamResult<u64> {
        AsyncOutput::splice(&mut self.wasi.table, stream, from, len)
    }

    fn subscribe(&mut self, stream: Output) -> Result<Pollable> {
        AsyncOutput::subscribe(&mut self.wasi.table, stream)
    }

    fn drop(&mut self, stream: Output) -> Result<()> {
        streams::HostOutputStream::drop(&mut self.wasi.table, stream)
    }
}
