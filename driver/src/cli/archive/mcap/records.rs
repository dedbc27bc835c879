//! Reading an MCAP file's records in order, through its chunks, in bounded memory.
//!
//! The `mcap` crate parses each record. The framing is here, because the crate's readers hold a
//! whole attachment in memory, trust the lengths inside a plain chunk, and drop what a decompressor
//! still holds when the file is cut off.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use mcap::MAGIC;
use mcap::records::{Record, op};
use termline_log::archive::MAX_DESCRIPTION;

use super::{Bar, Fault, McapFailure, Stop, check_signal};
use crate::cli::Failure;

/// An opcode and a 64-bit length.
const HEAD: usize = 9;
const MESSAGE_HEADER: u64 = 22;
const FOOTER: u64 = 20;
/// The most bytes that are read of an attachment's name, or of a compression's.
const MAX_NAME: u64 = 256;
/// The largest block of LZ4. With room for a whole block, the decoder holds nothing back at a cut.
const MAX_BLOCK: u64 = 4 << 20;

/// What a file holds, apart from its indexes.
pub enum Item<'a> {
    /// A header, schema, channel, message or metadata record.
    Record(Record<'a>),
    /// An attachment, by its name.
    Attachment(String),
    /// A record that the specification does not define.
    Unknown,
}

/// How a file ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// With its footer, and this many bytes after that.
    Whole {
        surplus: u64,
    },
    Cut,
}

type Visitor<'a> = dyn FnMut(Item<'_>) -> Result<(), Stop> + 'a;

/// An MCAP file, as long as it was when it was opened.
pub struct Source {
    file: File,
    path: PathBuf,
    pub length: u64,
    max_message: u64,
}

impl Source {
    pub fn open(path: &Path, max_message: u64) -> Result<Self, Failure> {
        let failed = || Failure::io(format!("read {path:?}"));
        let refuse = |cause| Err(McapFailure::NotMcap { file: path.into(), cause }.into());
        // Checked first, because opening a FIFO would wait for its writer.
        if !path.metadata().map_err(failed())?.is_file() {
            return refuse("it is not a regular file");
        }
        let file = File::open(path).map_err(failed())?;
        let length = file.metadata().map_err(failed())?.len();
        let mut start = Vec::new();
        (&file).take(MAGIC.len() as u64).read_to_end(&mut start).map_err(failed())?;
        match start[..] {
            [] => refuse("it is empty"),
            _ if !MAGIC.starts_with(&start) => refuse("it does not start with MCAP's magic bytes"),
            _ => Ok(Self { file, path: path.into(), length, max_message }),
        }
    }

    /// Shows `visit` every item. A chunk's checksum is checked after its items have been shown.
    pub fn walk(&self, action: &'static str, visit: &mut Visitor<'_>) -> Result<Ending, Failure> {
        let failed = || Failure::io(format!("read {:?}", self.path));
        (&self.file).rewind().map_err(failed())?;
        let bar = Bar::new(action, self.length);
        let file = Metered { file: (&self.file).take(self.length), bar: &bar, error: None };
        let mut input = Hashed::new(BufReader::with_capacity(256 << 10, file));
        let mut walk = Walk { source: self, visit, body: Vec::new(), offset: 0 };
        let outcome = walk.file(&mut input);
        // A decompressor would make a failure of the disk look like damage.
        if let Some(cause) = input.inner.get_mut().error.take() {
            return Err(failed()(cause));
        }
        let fault = match outcome {
            Ok(()) => return Ok(Ending::Whole { surplus: self.length - input.count }),
            Err(Stop::Failure(failure)) => return Err(failure),
            Err(Stop::Fault(fault)) => fault,
            Err(Stop::Cut) if self.has_footer().map_err(failed())? => {
                Fault::Malformed("a record's length goes past the file's footer".into())
            }
            Err(Stop::Cut) => return Ok(Ending::Cut),
        };
        Err(McapFailure::Unreadable { file: self.path.clone(), offset: walk.offset, fault }.into())
    }

    fn has_footer(&self) -> io::Result<bool> {
        let mut end = [0; HEAD + FOOTER as usize + MAGIC.len()];
        let Some(offset) = self.length.checked_sub(end.len() as u64) else { return Ok(false) };
        self.file.read_exact_at(&mut end, offset)?;
        Ok(end[0] == op::FOOTER && end.ends_with(MAGIC))
    }
}

struct Walk<'a, 'v> {
    source: &'a Source,
    visit: &'a mut Visitor<'v>,
    body: Vec<u8>,
    /// Where the current record, or the chunk that holds it, starts.
    offset: u64,
}

impl Walk<'_, '_> {
    fn file(&mut self, input: &mut Hashed<impl Read>) -> Result<(), Stop> {
        skip(input, MAGIC.len() as u64)?;
        loop {
            self.offset = input.count;
            let before = input.crc.clone();
            let (opcode, length) = head(input)?;
            let is_cut = length > self.source.length - input.count;
            match opcode {
                // A power loss can leave zeros where the last writes should be.
                0 if length == 0 && is_all_zeros(input)? => return Err(Stop::Cut),
                _ if (self.offset == MAGIC.len() as u64) != (opcode == op::HEADER) => {
                    return Err(Stop::malformed("the file must have one header, at its start"));
                }
                op::CHUNK => self.chunk(&mut input.by_ref().take(length), is_cut)?,
                _ if is_cut => return Err(Stop::Cut),
                op::DATA_END if length >= 4 => {
                    check("the data section", u32::from_le_bytes(array(input)?), before)?;
                    skip(input, length - 4)?;
                    input.crc.reset();
                }
                op::FOOTER if length == FOOTER => {
                    skip(input, FOOTER - 4)?;
                    let found = input.crc.clone();
                    check("the summary", u32::from_le_bytes(array(input)?), found)?;
                    return match array::<8>(input)? == MAGIC {
                        true => Ok(()),
                        false => Err(Stop::malformed("no magic bytes follow the footer")),
                    };
                }
                _ => self.record(input, opcode, length)?,
            }
        }
    }

    /// Reads a chunk record. If it `is_cut`, its writer may not have filled in its sizes.
    fn chunk(&mut self, input: &mut io::Take<impl Read>, is_cut: bool) -> Result<(), Stop> {
        match self.chunk_contents(input, is_cut) {
            Ok(()) if is_cut => Err(Stop::Cut),
            Ok(()) => skip(input, input.limit()),
            Err(Stop::Cut) if !is_cut => Err(Stop::malformed("a chunk is shorter than it says")),
            Err(stop) => Err(stop),
        }
    }

    fn chunk_contents(&mut self, input: &mut impl Read, is_cut: bool) -> Result<(), Stop> {
        // The times of the first and last messages.
        skip(input, 16)?;
        let (size, stored) = (u64::from_le_bytes(array(input)?), u32::from_le_bytes(array(input)?));
        let compression = name(input)?;
        let packed = u64::from_le_bytes(array(input)?);
        let packed = input.take(packed);
        let decoder: Box<dyn Read> = match compression.as_str() {
            "" => Box::new(packed),
            "zstd" => Box::new(zstd::Decoder::new(packed).map_err(unreadable)?),
            "lz4" => Box::new(lz4::Decoder::new(packed).map_err(unreadable)?),
            _ => return Err(Stop::Fault(Fault::Compression(compression))),
        };
        let capacity = size.min(MAX_BLOCK) as usize;
        let mut records = Hashed::new(BufReader::with_capacity(capacity, decoder).take(size));
        while records.count < size {
            let (opcode, length) = head(&mut records)?;
            if length > size - records.count || opcode == op::HEADER {
                return Err(Stop::malformed("a record does not fit its chunk"));
            }
            if opcode == 0 && is_cut && is_all_zeros(&mut records)? {
                return Err(Stop::Cut);
            }
            self.record(&mut records, opcode, length)?;
        }
        check("a chunk", stored, records.crc)?;
        match records.inner.into_inner().read(&mut [0]).map_err(unreadable)? {
            0 => Ok(()),
            _ => Err(Stop::malformed("a chunk is longer than it says")),
        }
    }

    fn record(&mut self, input: &mut impl Read, opcode: u8, length: u64) -> Result<(), Stop> {
        check_signal()?;
        let limit = self.source.max_message;
        match opcode {
            op::MESSAGE if length > MESSAGE_HEADER + limit => {
                Err(Stop::Fault(Fault::LongMessage { length: length - MESSAGE_HEADER, limit }))
            }
            op::MESSAGE => self.parse(input, opcode, length),
            op::HEADER | op::SCHEMA | op::CHANNEL | op::METADATA => {
                if length > MAX_DESCRIPTION as u64 {
                    let what = "the fields of one record";
                    return Err(Stop::Fault(Fault::TooLarge { what, limit: MAX_DESCRIPTION }));
                }
                self.parse(input, opcode, length)
            }
            op::ATTACHMENT => {
                let mut input = input.take(length);
                // Its two times.
                skip(&mut input, 16)?;
                let (name, rest) = (name(&mut input)?, input.limit());
                skip(&mut input, rest)?;
                (self.visit)(Item::Attachment(name))
            }
            0 | op::CHUNK | op::DATA_END | op::FOOTER => Err(Stop::malformed(format!(
                "a record of type {opcode} and {length} bytes cannot be here"
            ))),
            ..=op::DATA_END => skip(input, length),
            _ => skip(input, length).and_then(|()| (self.visit)(Item::Unknown)),
        }
    }

    fn parse(&mut self, input: &mut impl Read, opcode: u8, length: u64) -> Result<(), Stop> {
        // The buffer grows with the bytes that come, and not with the length that is claimed.
        self.body.clear();
        if (input.take(length).read_to_end(&mut self.body).map_err(unreadable)? as u64) < length {
            return Err(Stop::Cut);
        }
        let parsed =
            check_fields(opcode, &self.body).map(|()| mcap::parse_record(opcode, &self.body));
        match parsed {
            Some(Ok(record)) => (self.visit)(Item::Record(record)),
            _ => Err(Stop::malformed(format!("a record of type {opcode} has malformed fields"))),
        }
    }
}

/// Checks that a record's fields lie within it, because the parser allocates what a field claims.
fn check_fields(opcode: u8, body: &[u8]) -> Option<()> {
    fn field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = u32::from_le_bytes(*rest.split_off(..4)?.first_chunk()?);
        rest.split_off(..length as usize)
    }
    let (ids, fields, has_map) = match opcode {
        op::HEADER => (0, 2, false),
        op::SCHEMA => (2, 3, false),
        op::CHANNEL => (4, 2, true),
        op::METADATA => (0, 1, true),
        _ => return Some(()),
    };
    let mut rest = body.get(ids..)?;
    (0..fields).try_for_each(|_| field(&mut rest).map(drop))?;
    let mut map = if has_map { field(&mut rest)? } else { &[] };
    while !map.is_empty() {
        field(&mut map).and(field(&mut map))?;
    }
    Some(())
}

/// Compares checksums. A stored 0 means that the writer made none.
fn check(part: &'static str, stored: u32, found: crc32fast::Hasher) -> Result<(), Stop> {
    match found.finalize() {
        found if stored == 0 || stored == found => Ok(()),
        found => Err(Stop::Fault(Fault::Checksum { part, stored, found })),
    }
}

fn unreadable(cause: io::Error) -> Stop {
    match cause.kind() {
        ErrorKind::UnexpectedEof => Stop::Cut,
        _ => Stop::malformed(format!("a chunk cannot be decompressed ({cause})")),
    }
}

fn array<const N: usize>(input: &mut impl Read) -> Result<[u8; N], Stop> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes).map_err(unreadable)
}

fn head(input: &mut impl Read) -> Result<(u8, u64), Stop> {
    let [opcode, length @ ..] = array::<HEAD>(input)?;
    Ok((opcode, u64::from_le_bytes(length)))
}

/// Reads a string, and returns its start.
fn name(input: &mut impl Read) -> Result<String, Stop> {
    let length = u64::from(u32::from_le_bytes(array(input)?));
    let mut start = vec![0; length.min(MAX_NAME) as usize];
    input.read_exact(&mut start).map_err(unreadable)?;
    skip(input, length.saturating_sub(MAX_NAME))?;
    Ok(String::from_utf8_lossy(&start).into())
}

fn skip(input: &mut impl Read, mut length: u64) -> Result<(), Stop> {
    while length > 0 {
        check_signal()?;
        match io::copy(&mut input.take(length.min(1 << 20)), &mut io::sink()).map_err(unreadable)? {
            0 => return Err(Stop::Cut),
            count => length -= count,
        }
    }
    Ok(())
}

fn is_all_zeros(input: &mut impl Read) -> Result<bool, Stop> {
    let mut block = [0; 4096];
    loop {
        check_signal()?;
        match input.read(&mut block).map_err(unreadable)? {
            0 => return Ok(true),
            count if block[..count].iter().any(|&byte| byte != 0) => return Ok(false),
            _ => {}
        }
    }
}

/// Counts and checksums what is read through it.
struct Hashed<R> {
    inner: R,
    crc: crc32fast::Hasher,
    count: u64,
}

impl<R> Hashed<R> {
    fn new(inner: R) -> Self {
        Self { inner, crc: crc32fast::Hasher::new(), count: 0 }
    }
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(bytes)?;
        self.crc.update(&bytes[..count]);
        self.count += count as u64;
        Ok(count)
    }
}

/// The file itself, which moves the bar and keeps the error of a failed read.
struct Metered<'a> {
    file: io::Take<&'a File>,
    bar: &'a Bar,
    error: Option<io::Error>,
}

impl Read for Metered<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(bytes).inspect(|&count| self.bar.0.inc(count as u64));
        read.map_err(|cause| match cause.kind() {
            ErrorKind::Interrupted => cause,
            _ => self.error.insert(cause).kind().into(),
        })
    }
}
