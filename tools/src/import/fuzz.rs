//! A seeded mutation fuzzer for every reader: no input may panic, and what is read must survive
//! being written. `DAGRT_FUZZ_ROUNDS` lengthens the run.

use std::path::Path;

use dagrt::file::{Source, TaskSetFile};
use dagrt::units::{ms, us};
use fastrand::Rng;

use super::syntax::Value;
use super::{Settings, import, recognise};

/// Pieces that mean something to one of the readers, between bars.
const PIECES: &str = "{|}|[|]|\"|'|\\|\\\n|:|: |,|;|=|\n|\n  |\r|\t| |- |? |#|//|/*|*/|<|>|+|->|--|\
    &a |*a|<<: |!!str |!|---\n|%|~|null|\\0|\\u2028|\\ud800|\\x85|0|-1|.|e|1e-9|1e400|99999999999999|\
    18446744073709551615|340282366920938463463374607431768211456|ms|µs|é|\u{feff}|\u{a0}|\u{2028}|\
    \u{85}|\u{fffd}|🦀|subgraph s |digraph |node |edge |strict |T=|D=|(|style=invis|after: |name: |@|TASK |# type time\n";

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>, seeds: &[Vec<u8>], pieces: &[&str]) {
    let start = rng.usize(..=bytes.len());
    let run = |bytes: &[u8], fits: fn(&u8) -> bool| bytes.iter().take_while(|b| fits(b)).count();
    let end = match rng.u8(..4) {
        0 => start,
        1 => start + run(&bytes[start..], u8::is_ascii_alphanumeric),
        2 => start + run(&bytes[start..], |&byte| byte != b'\n'),
        _ => bytes.len().min(start + rng.usize(..4)),
    };
    let other = if rng.bool() { &*bytes } else { &seeds[rng.usize(..seeds.len())] };
    let new: Vec<u8> = match rng.u8(..8) {
        0 => Vec::new(),
        1 => vec![rng.u8(..)],
        2 => rng.u8(..13).to_string().into(),
        3 => other.iter().skip(rng.usize(..=other.len())).take(rng.usize(..60)).copied().collect(),
        4 => pieces[rng.usize(..pieces.len())].repeat(rng.usize(..300)).into(),
        _ => pieces[rng.usize(..pieces.len())].into(),
    };
    bytes.splice(start..end, new);
    if rng.u8(..40) == 0 {
        bytes.truncate(start);
    }
}

/// Whether some reader accepts `bytes`.
fn exercise(bytes: &[u8], settings: &Settings) -> bool {
    let Ok(source) = Source::from_bytes(bytes) else { return false };
    let imported = import(&source, "fuzz", settings)
        .map(|file| TaskSetFile::new(file.tasks.into_iter().take(1).map(|task| task.0).collect()));
    assert!(recognise(&source, Value::parse(&source)).is_some() || imported.is_err());
    let mut accepted = false;
    for result in [TaskSetFile::from_source(&source), imported] {
        match result {
            Ok(file) => {
                assert_eq!(TaskSetFile::parse(&file.to_yaml()), Ok(file));
                accepted = true;
            }
            Err(error) => assert!(error.to_string().contains(error.message())),
        }
    }
    accepted
}

#[test]
fn no_mutation_of_a_file_makes_a_reader_panic() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/import");
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    paths.sort();
    let seeds: Vec<_> = paths.iter().filter_map(|path| std::fs::read(path).ok()).collect();
    let pieces: Vec<_> = PIECES.split('|').collect();
    let settings = Settings {
        unit: Some(us(1)),
        period: Some(ms(10)),
        times: Some(folder.join("times")),
        ..Settings::default()
    };
    let rounds = std::env::var("DAGRT_FUZZ_ROUNDS").map_or(5000, |text| text.parse().unwrap());
    let mut accepted = 0;
    for round in 0..rounds {
        let mut rng = Rng::with_seed(round);
        let mut bytes = seeds[rng.usize(..seeds.len())].clone();
        for _ in 0..rng.usize(1..4) {
            mutate(&mut rng, &mut bytes, &seeds, &pieces);
        }
        let result = std::panic::catch_unwind(|| exercise(&bytes, &settings));
        accepted += u64::from(result.unwrap_or_else(|_| panic!("on {}", bytes.escape_ascii())));
    }
    assert!(accepted > rounds / 20, "only {accepted} mutants got through a whole reader");
}
