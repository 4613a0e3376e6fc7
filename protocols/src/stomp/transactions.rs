//! Transactions: frames that are held until COMMIT.

use compact_str::CompactString;

use super::Fault;
use super::send::Send;
use crate::model::{MessageId, Verdict};

#[derive(Default)]
pub(super) struct Transactions {
    open: Vec<Transaction>,
}

#[derive(Default)]
pub(super) struct Transaction {
    pub name: CompactString,
    pub sends: Vec<Send<'static>>,
    pub verdicts: Vec<(MessageId, Verdict)>,
    bytes: usize,
}

impl Transactions {
    pub fn begin(&mut self, name: &str, max_open: usize) -> Result<(), Fault> {
        if self.index(name).is_ok() {
            return Err("a transaction of this name is already open".into());
        }
        if self.open.len() >= max_open {
            return Err("too many transactions are open (stomp.max_transactions)".into());
        }
        self.open.push(Transaction { name: name.into(), ..Transaction::default() });
        Ok(())
    }

    /// Makes room for `bytes` more in a transaction, within the connection's limit.
    pub fn grow(&mut self, name: &str, bytes: usize, max_bytes: usize) -> Result<&mut Transaction, Fault> {
        let index = self.index(name)?;
        if self.bytes() + bytes > max_bytes {
            return Err(Fault(
                format!(
                    "the open transactions hold more than {max_bytes} bytes (stomp.max_transaction_bytes)"
                )
                .into(),
            ));
        }
        self.open[index].bytes += bytes;
        Ok(&mut self.open[index])
    }

    pub fn bytes(&self) -> usize {
        self.open.iter().map(|open| open.bytes).sum()
    }

    pub fn close(&mut self, name: &str) -> Result<Transaction, Fault> {
        Ok(self.open.swap_remove(self.index(name)?))
    }

    fn index(&self, name: &str) -> Result<usize, Fault> {
        self.open
            .iter()
            .position(|open| open.name == name)
            .ok_or("no transaction of this name is open".into())
    }
}
