//! The declarations of other nodes' publications. A schema is too long for the catalogue, so it is
//! fetched when a subscriber first needs it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use termline_client::control::{WireSchema, to_bytes};
use termline_log::{Declaration, Encoding, Schema};

use super::directory::{Origin, PublicationId};
use super::questions::Purpose;
use super::wire::{Digest, Question, parse};
use super::{Parts, Topics};
use crate::conductor::Context;

#[derive(Default)]
pub(super) struct Schemas {
    known: HashMap<PublicationId, Arc<Declaration>>,
    /// The publications that wait for each schema, and whether a question for it is under way.
    awaited: HashMap<Digest, (BTreeSet<PublicationId>, bool)>,
}

impl Schemas {
    pub fn forget(&mut self, id: PublicationId) {
        self.known.remove(&id);
    }
}

impl Topics {
    /// A publication's declaration, unless its schema has yet to arrive. The subscribers are then
    /// linked when it does.
    pub(super) fn declaration_of(
        &mut self,
        cx: &mut Context,
        id: PublicationId,
    ) -> Option<Arc<Declaration>> {
        let Origin::Node(node) = id.origin else {
            return self.published.get(&id.stream).map(|it| Arc::clone(&it.declaration));
        };
        if let Some(known) = self.schemas.known.get(&id) {
            return Some(Arc::clone(known));
        }
        let entry = self.directory.publications.get(&id)?;
        let plain = entry.encoding.as_ref().and_then(|name| Encoding::new(name).ok());
        let Some((_, digest)) = entry.schema.clone() else { return self.complete(id, plain) };
        // Publications with the same encoding and schema share one copy.
        let twin = self.schemas.known.iter().find(|(other, _)| {
            let other = self.directory.publications.get(other);
            other.is_some_and(|it| (&it.encoding, &it.schema) == (&entry.encoding, &entry.schema))
        });
        if let Some((_, twin)) = twin {
            return self.complete(id, twin.encoding.clone());
        }
        let (waiting, is_asked) = self.schemas.awaited.entry(digest).or_default();
        waiting.insert(id);
        if self.directory.is_reachable(id.origin) && !std::mem::replace(is_asked, true) {
            self.questions.ask(cx, node, &Question::Schema(digest), Purpose::Schema(digest));
        }
        None
    }

    fn complete(
        &mut self,
        id: PublicationId,
        encoding: Option<Encoding>,
    ) -> Option<Arc<Declaration>> {
        let entry = self.directory.publications.get(&id)?;
        let (stamped, retained) = (entry.stamped, entry.retained);
        let plain = Declaration::new(entry.pattern.clone());
        let declaration = Arc::new(Declaration { encoding, stamped, retained, ..plain });
        self.schemas.known.insert(id, Arc::clone(&declaration));
        Some(declaration)
    }

    pub(super) fn on_schema(&mut self, parts: &mut Parts, digest: Digest, answer: Option<&[u8]>) {
        let schema = answer.and_then(parse::<WireSchema>).and_then(|it| Schema::try_from(it).ok());
        let Some(schema) = schema.filter(|schema| Digest::of(schema) == digest) else {
            self.schemas.awaited.entry(digest).and_modify(|(_, is_asked)| *is_asked = false);
            return self.review_later();
        };
        let mut last: Option<Encoding> = None;
        for id in self.schemas.awaited.remove(&digest).unwrap_or_default().0 {
            let name = self.directory.publications.get(&id).and_then(|it| it.encoding.as_ref());
            let Some(plain) = name.and_then(|name| Encoding::new(name).ok()) else { continue };
            let shared = last.take().filter(|last| last.name() == plain.name());
            last = Some(shared.unwrap_or_else(|| plain.with_schema(schema.clone())));
            self.complete(id, last.clone());
            self.link_subscribers(parts, id);
        }
    }

    /// Asks again for the schemas that did not come, if a subscriber still needs them.
    pub(super) fn retry_schemas(&mut self, parts: &mut Parts) {
        let failed = self.schemas.awaited.extract_if(|_, (_, is_asked)| !*is_asked);
        for id in Vec::from_iter(failed.flat_map(|(_, (waiting, _))| waiting)) {
            self.link_subscribers(parts, id);
        }
    }

    /// The answer to another node's question for a schema.
    pub(super) fn find_schema(&self, digest: Digest) -> Vec<u8> {
        let mut own = self.directory.publications.iter().filter(|(id, it)| {
            id.origin == Origin::Here && it.schema.as_ref().is_some_and(|(_, own)| *own == digest)
        });
        let published = own.find_map(|(id, _)| self.published.get(&id.stream));
        let schema = published.and_then(|it| it.declaration.encoding.as_ref()?.schema());
        schema.map(|schema| to_bytes(&WireSchema::from(schema))).unwrap_or_default()
    }
}
