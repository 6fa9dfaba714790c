//! The processor's name. On arm64 the kernel gives only the numbers of its maker and its cores.

use super::facts::Facts;

const ARM: u32 = 0x41;
const ARM_PARTS: [(u32, &str); 18] = [
    (0xd03, "Cortex-A53"),
    (0xd04, "Cortex-A35"),
    (0xd05, "Cortex-A55"),
    (0xd07, "Cortex-A57"),
    (0xd08, "Cortex-A72"),
    (0xd09, "Cortex-A73"),
    (0xd0a, "Cortex-A75"),
    (0xd0b, "Cortex-A76"),
    (0xd0c, "Neoverse-N1"),
    (0xd0d, "Cortex-A77"),
    (0xd40, "Neoverse-V1"),
    (0xd41, "Cortex-A78"),
    (0xd42, "Cortex-A78AE"),
    (0xd46, "Cortex-A510"),
    (0xd47, "Cortex-A710"),
    (0xd49, "Neoverse-N2"),
    (0xd4f, "Neoverse-V2"),
    (0xd81, "Cortex-A720"),
];

pub(super) fn name(facts: &Facts) -> Option<String> {
    facts.field("proc/cpuinfo", "model name").or_else(|| arm64_cores(&facts.read("proc/cpuinfo")?))
}

/// Each kind of core once, such as `Arm Cortex-A55 and Arm Cortex-A76`.
fn arm64_cores(cpuinfo: &str) -> Option<String> {
    let numbers = |key: &'static str| {
        cpuinfo.lines().filter_map(move |line| {
            u32::from_str_radix(line.strip_prefix(key)?.split_once("0x")?.1, 16).ok()
        })
    };
    let mut names = Vec::new();
    for (implementer, part) in numbers("CPU implementer").zip(numbers("CPU part")) {
        let name = match ARM_PARTS.iter().find(|known| (ARM, known.0) == (implementer, part)) {
            Some((_, name)) => format!("Arm {name}"),
            None => format!("arm64 implementer {implementer:#04x} part {part:#05x}"),
        };
        if !names.contains(&name) {
            names.push(name);
        }
    }
    (!names.is_empty()).then(|| names.join(" and "))
}
