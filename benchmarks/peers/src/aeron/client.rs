//! A connection to an Aeron driver.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rusteron_client::{
    Aeron, AeronCError, AeronCnc, AeronContext, AeronExclusivePublication, AeronImage,
    AeronPublication, AeronSubscription, Handler, Handlers,
};

use super::{Driver, End, Subscription};

/// How long the driver may take to answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A client of one driver. It also takes settings from this process's `AERON_CLIENT_*` variables.
/// Drop its publications and subscriptions before it.
pub struct Client {
    aeron: Aeron,
    dir: CString,
    errors: Arc<Mutex<Vec<String>>>,
    // Dropped last.
    driver: Option<Driver>,
}

impl Client {
    /// Connects to the driver in `dir`. The client's conductor gets a thread of its own.
    ///
    /// # Errors
    /// When no driver is there.
    pub fn connect(dir: &Path) -> Result<Self> {
        Self::open(dir, None)
    }

    /// Connects to `driver`. Both it and the client's conductor run in [`do_work`](Self::do_work),
    /// which must be called at least every few seconds.
    ///
    /// # Errors
    /// When Aeron reports a failure.
    pub fn stepping(driver: Driver) -> Result<Self> {
        // A client takes a driver that has never run for a dead one.
        driver.do_work()?;
        let dir = driver.dir().to_owned();
        Self::open(&dir, Some(driver))
    }

    fn open(dir: &Path, driver: Option<Driver>) -> Result<Self> {
        let (context, dir) = (AeronContext::new()?, CString::new(dir.as_os_str().as_bytes())?);
        context.set_dir(&dir)?;
        context.set_use_conductor_agent_invoker(driver.is_some())?;
        // The default handler ends the process.
        let errors = Arc::<Mutex<Vec<String>>>::default();
        let sink = Arc::clone(&errors);
        context.set_error_handler(Some(move |_: i32, text: &str| {
            sink.lock().unwrap_or_else(PoisonError::into_inner).push(text.into());
        }))?;
        let aeron = Aeron::new(&context).map_err(AeronCError::capture_errmsg)?;
        aeron.start()?;
        Ok(Self { aeron, dir, errors, driver })
    }

    /// Steps the driver and the conductor of a [stepping](Self::stepping) client once.
    ///
    /// # Errors
    /// When Aeron reports a failure.
    #[inline]
    pub fn do_work(&self) -> Result<i32> {
        let Some(driver) = &self.driver else { return Ok(0) };
        Ok(driver.do_work()? + self.aeron.main_do_work()?)
    }

    /// Steps only the driver, which is all that moving messages takes.
    ///
    /// # Errors
    /// When Aeron reports a failure.
    #[inline]
    pub fn step_driver(&self) -> Result<i32> {
        self.driver.as_ref().map_or(Ok(0), Driver::do_work)
    }

    /// Adds an exclusive publication.
    ///
    /// # Errors
    /// When the driver refuses or does not answer.
    pub fn publish(&self, channel: &str, stream: i32) -> Result<AeronExclusivePublication> {
        let adding = self.aeron.async_add_exclusive_publication(&CString::new(channel)?, stream)?;
        self.await_answer(|| adding.poll())
    }

    /// Adds a publication that shares its session with the stream's other such publications.
    ///
    /// # Errors
    /// When the driver refuses or does not answer.
    pub fn publish_shared(&self, channel: &str, stream: i32) -> Result<AeronPublication> {
        let adding = self.aeron.async_add_publication(&CString::new(channel)?, stream)?;
        self.await_answer(|| adding.poll())
    }

    /// Adds a subscription.
    ///
    /// # Errors
    /// When the driver refuses or does not answer.
    pub fn subscribe(&self, channel: &str, stream: i32) -> Result<Subscription> {
        let ends = Arc::<Mutex<Vec<End>>>::default();
        let sink = Arc::clone(&ends);
        let on_end = Handler::new(move |_: AeronSubscription, image: AeronImage| {
            sink.lock().unwrap_or_else(PoisonError::into_inner).push(End::of(&image));
        });
        let channel = CString::new(channel)?;
        let adding =
            self.aeron.async_add_subscription(&channel, stream, Handlers::NONE, Some(&on_end))?;
        Subscription::new(self.await_answer(|| adding.poll())?, ends)
    }

    fn await_answer<T>(&self, poll: impl Fn() -> Result<Option<T>, AeronCError>) -> Result<T> {
        let started = Instant::now();
        loop {
            if let Some(answer) = poll()? {
                return Ok(answer);
            }
            ensure!(started.elapsed() < TIMEOUT, "Aeron's driver did not answer");
            if self.do_work()? == 0 {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// The driver's own counters, by their labels up to any colon: `Errors`, `NAKs sent` and so on.
    pub fn counters(&self) -> BTreeMap<String, i64> {
        const SYSTEM_COUNTER: i32 = 0;
        let mut counters = BTreeMap::new();
        self.aeron.counters_reader().foreach_counter_fn(|value, _, kind, _, label| {
            if kind == SYSTEM_COUNTER {
                counters.insert(label.split(':').next().unwrap_or(label).into(), value);
            }
        });
        counters
    }

    /// The errors of this client, then those in the driver's log.
    ///
    /// # Errors
    /// When the driver's files cannot be read.
    pub fn errors(&self) -> Result<Vec<String>> {
        let mut errors = self.errors.lock().unwrap_or_else(PoisonError::into_inner).clone();
        AeronCnc::open(&self.dir)?.error_log_read_fn(|_, _, _, text| errors.push(text.into()), 0);
        Ok(errors)
    }
}
