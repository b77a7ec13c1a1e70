//! SHA-256 (FIPS 180-4) with no loop unrolled. On a Cortex-M0 the `sha2` crate takes 9 KiB more flash.

#![expect(clippy::indexing_slicing, reason = "every index is reduced to its array's length")]

/// The first 32 bits after the point of the square or cube roots of the first primes.
const fn roots_of_primes<const N: usize>(degree: u32) -> [u32; N] {
    let (mut roots, mut found, mut candidate) = ([0; N], 0, 2_u128);
    while found < N {
        let mut divisor = 2;
        while candidate % divisor != 0 {
            divisor += 1;
        }
        if divisor == candidate {
            let (mut root, mut bit) = (0_u128, 1 << 36);
            while bit > 0 {
                if (root | bit).pow(degree) <= candidate << (32 * degree) {
                    root |= bit;
                }
                bit >>= 1;
            }
            roots[found] = root as u32;
            found += 1;
        }
        candidate += 1;
    }
    roots
}

static ROUND_CONSTANTS: [u32; 64] = roots_of_primes(3);

/// The digest of `first` followed by `second`.
pub(super) fn sha256(first: &[u8], second: &[u8]) -> [u8; 32] {
    let mut state: [u32; 8] = const { roots_of_primes(2) };
    let mut words = [0_u32; 16];
    let length = first.len() + second.len();
    let padded = (length + 72) & !63;
    for at in 0..padded {
        let byte = first.get(at).or_else(|| second.get(at - first.len()));
        let word = &mut words[at / 4 % 16];
        *word = *word << 8 | u32::from(byte.copied().unwrap_or(if at == length { 0x80 } else { 0 }));
        if at == padded - 1 {
            (words[14], words[15]) = ((length >> 29) as u32, (length << 3) as u32);
        }
        if at % 64 == 63 {
            compress(&mut state, &mut words);
        }
    }
    core::array::from_fn(|at| (state[at / 4 % 8] >> (24 - at % 4 * 8)) as u8)
}

fn compress(state: &mut [u32; 8], words: &mut [u32; 16]) {
    let sum = |terms: &[u32]| terms.iter().fold(0, |sum: u32, &term| sum.wrapping_add(term));
    let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = *state;
    for (round, &constant) in ROUND_CONSTANTS.iter().enumerate() {
        let (word, next, far) = (words[round % 16], words[(round + 1) % 16], words[(round + 14) % 16]);
        let from_next = next.rotate_right(7) ^ next.rotate_right(18) ^ next >> 3;
        let from_far = far.rotate_right(17) ^ far.rotate_right(19) ^ far >> 10;
        words[round % 16] = sum(&[word, from_next, words[(round + 9) % 16], from_far]);

        let (choice, majority) = (e & f ^ !e & g, a & b ^ a & c ^ b & c);
        let first = sum(&[h, e.rotate_right(6) ^ e.rotate_right(11) ^ e.rotate_right(25), choice, constant, word]);
        let second = sum(&[a.rotate_right(2) ^ a.rotate_right(13) ^ a.rotate_right(22), majority, first]);
        (a, b, c, d, e, f, g, h) = (second, a, b, c, d.wrapping_add(first), e, f, g);
    }
    for (total, part) in state.iter_mut().zip(&[a, b, c, d, e, f, g, h]) {
        *total = total.wrapping_add(*part);
    }
}

#[test]
fn it_agrees_with_the_crate_at_every_length() {
    let bytes: [u8; 200] = core::array::from_fn(|at| (at * 37) as u8);
    for length in 0..bytes.len() {
        let (first, second) = bytes[..length].split_at(length / 3);
        assert_eq!(sha256(first, second), super::enrolment::sha256(first, second));
    }
}
