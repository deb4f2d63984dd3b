//! Drives the `star-lite` crate for the tests and the benchmark.
//!
//! `star-lite-peer WORK FILE` does the work once, and writes its output to stdout.
//! `star-lite-peer WORK FILE time` reads a number of milliseconds from each line of stdin. It repeats the work for that
//! long, from memory and with its output dropped, and answers with the median time of one run.
use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::time::Instant;

type Outcome = Result<(), Box<dyn Error>>;

fn perform(work: &str, input: &[u8], mut output: impl Write) -> Outcome {
    match work {
        "toStarLite" => drop(star_lite::car_to_star_lite(input, &mut output)?),
        "toCar" => drop(star_lite::star_lite_to_car(input, &mut output, Default::default())?),
        "verify" => write!(output, "{}", star_lite::verify_archive(input)?.0)?,
        _ => return Err("the work has to be toStarLite, toCar or verify".into()),
    }
    Ok(output.flush()?)
}

fn time(work: &str, input: &[u8]) -> Outcome {
    for line in io::stdin().lines() {
        let repeat_for: u128 = line?.parse()?;
        let begun = Instant::now();
        let mut times = Vec::new();
        while times.is_empty() || begun.elapsed().as_millis() < repeat_for {
            let start = Instant::now();
            perform(work, input, io::sink())?;
            times.push(start.elapsed());
        }
        times.sort();
        println!("{}", times[(times.len() - 1) / 2].as_secs_f64() * 1000.0);
    }
    Ok(())
}

fn main() -> Outcome {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.as_slice() {
        [work, path] => perform(work, &std::fs::read(path)?, BufWriter::new(io::stdout().lock())),
        [work, path, mode] if mode == "time" => time(work, &std::fs::read(path)?),
        _ => Err("usage: star-lite-peer WORK FILE [time]".into()),
    }
}
