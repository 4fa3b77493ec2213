//! Garbles a real manifest from a fixed seed, and feeds noise to the runtime under each one that still passes.

use std::io;

use aeonix_format::object::reader;
use aeonix_format::*;
use aeonix_runtime::*;

use aeonix_runtime::{LossCount, Machine, Reading, Runtime, Settings, Take};
use clap::ValueEnum;
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use serde_json::{Value as Json, json};

use crate::flags::OutputFormat;
use crate::inspect::summary;

const EDGES: [i64; 12] = [0, 0, 1, 1, 2, 7, 8, 64, 4096, u32::MAX as i64, i64::MAX, i64::MIN];

struct Noise(TestRng);

impl Noise {
    fn below(&mut self, limit: usize) -> usize {
        self.0.random_range(0..limit)
    }

    fn word(&mut self) -> i64 {
        EDGES.get(self.below(EDGES.len() + 3)).copied().unwrap_or_else(|| self.0.random())
    }

    fn bytes(&mut self, most_words: usize) -> Vec<u8> {
        words(&(0..self.below(most_words)).map(|_| self.word()).collect::<Vec<_>>())
    }

    /// Changes one value, or puts another of the document's in its place.
    fn garble(&mut self, document: &mut Json, pointers: &[String]) {
        let other = document.pointer(&pointers[self.below(pointers.len())]).cloned().unwrap_or_default();
        let Some(value) = document.pointer_mut(&pointers[self.below(pointers.len())]) else { return };
        match value {
            Json::Number(_) => *value = json!(self.word()),
            Json::Bool(truth) => *truth ^= true,
            Json::String(text) => {
                *text = ["", "\u{1b}[2J\n", "{0}{{", "user_stack", "list"][self.below(5)].into()
            }
            Json::Array(items) if !items.is_empty() => match (self.below(2), self.below(items.len())) {
                (0, position) => drop(items.remove(position)),
                (_, position) => items.push(items[position].clone()),
            },
            _ => *value = other,
        }
    }
}

impl Machine for Noise {
    fn read_state(&mut self, _: StateId, _: Reading<'_>, take: &mut Take<'_>) -> io::Result<()> {
        (0..self.below(4)).for_each(|_| take(&self.bytes(6), &self.bytes(12)));
        Ok(())
    }

    fn read_losses(&mut self) -> io::Result<Vec<LossCount>> {
        let counts =
            (0..self.below(8)).map(|_| LossCount { count: self.word() as u64, details: [self.word(); 2] });
        Ok(counts.collect())
    }
}

fn add_pointers(value: &Json, pointer: String, pointers: &mut Vec<String>) {
    let mut add =
        |name: &dyn std::fmt::Display, part| add_pointers(part, format!("{pointer}/{name}"), pointers);
    match value {
        Json::Array(items) => items.iter().enumerate().for_each(|(position, item)| add(&position, item)),
        // Nothing is done with these but to print them.
        Json::Object(members) => members
            .iter()
            .filter(|(name, _)| !["location", "literal", "losses"].contains(&name.as_str()))
            .for_each(|(name, member)| add(name, member)),
        _ => {}
    }
    pointers.push(pointer);
}

/// Spawns nothing and makes no system call. Gives how many records were decoded.
fn exercise(manifest: Manifest, format: OutputFormat, noise: &mut Noise) -> usize {
    let interface = manifest.interface.clone();
    let settings = Settings { allow_unsafe: true, ..Settings::default() };
    let Ok(mut runtime) = Runtime::new(manifest.interface, manifest.files, settings) else { return 0 };
    let (mut sink, mut decoded) =
        (format.sink(io::sink(), io::sink(), "ax", &interface, Style::default(), None), 0);
    for (number, output) in (0..).zip(&interface.outputs) {
        if !matches!(output.action, Action::Spawn { .. } | Action::Text { .. }) {
            let record = [words(&[number]), noise.bytes(24), vec![0; 600 * noise.below(3)]].concat();
            decoded += usize::from(runtime.record(&record, noise, &mut *sink).is_ok());
        }
    }
    for request in (0..interface.requests.len()).map(RequestId::new) {
        let mut buffer = noise.bytes(8);
        buffer.resize(runtime.buffer_size(request).unwrap(), 0);
        _ = runtime.begin_request(request, &mut buffer, noise, &mut *sink);
    }
    _ = runtime.finish(noise, &mut *sink);
    decoded
}

#[test]
fn no_manifest_and_no_record_causes_a_panic() {
    let object =
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/compatibility/version_2.o")).unwrap();
    let mut intact = serde_json::to_value(Manifest::from_object(&object).unwrap()).unwrap();
    intact["files"].as_array_mut().unwrap().iter_mut().for_each(|file| file["text"] = json!(""));
    let mut pointers = Vec::new();
    add_pointers(&intact, String::new(), &mut pointers);

    let mut noise = Noise(TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let (mut refused, mut decoded) = (0, 0);
    for &format in OutputFormat::value_variants().iter().cycle().take(1000) {
        let mut document = intact.clone();
        (0..=noise.below(2)).for_each(|_| noise.garble(&mut document, &pointers));
        match Manifest::from_json(document.to_string().as_bytes()) {
            Ok(manifest) => {
                if let Ok(contents) = reader::read(&object, &manifest) {
                    let summary = summary::describe(&manifest, &contents);
                    assert!(!summary.contains(|each: char| each.is_control() && each != '\n'), "{summary:?}");
                }
                decoded += exercise(manifest, format, &mut noise);
            }
            Err(error) => {
                assert!(!error.to_string().contains(char::is_control), "{error:?}");
                refused += 1;
            }
        }
    }
    assert!(
        refused > 100 && decoded > 300,
        "{refused} manifests were refused, and {decoded} records decoded"
    );
}

fn words(words: &[i64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}
