//! How the seller appears in buyers' pages and mail.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::mail::EmailAddress;
use crate::refusal::Refusal;

const MAX_SELLER_NAME_CHARS: usize = 100;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Branding {
    pub seller_name: Option<String>,
    pub support_email: Option<EmailAddress>,
    pub logo_url: Option<String>,
    pub accent_color: Option<Color>,
    /// Where a subscriber changes their card or cancels.
    pub billing_portal_url: Option<String>,
}

pub fn check_seller_name(name: &str) -> Result<(), Refusal> {
    let is_valid = !name.trim().is_empty()
        && name.chars().count() <= MAX_SELLER_NAME_CHARS
        && !name.chars().any(char::is_control);
    let problem = format!("must be one line of 1 to {MAX_SELLER_NAME_CHARS} characters, or null");
    if is_valid { Ok(()) } else { Err(Refusal::invalid("seller_name", problem)) }
}

/// A colour as `#rrggbb`. `#rgb` is read too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(with = "String", extend("pattern" = "^#([0-9a-fA-F]{3}){1,2}$"))]
pub struct Color([u8; 3]);

impl Color {
    pub const DEFAULT_ACCENT: Self = Self([0x54, 0x44, 0xd8]);

    /// Black or white, whichever has more contrast with this colour by the WCAG's measure.
    pub fn text_color(self) -> Self {
        let linear = |channel: u8| ((f64::from(channel) / 255.0 + 0.055) / 1.055).powf(2.4);
        let [red, green, blue] = self.0.map(linear);
        let luminance = 0.2126 * red + 0.7152 * green + 0.0722 * blue;
        Self([if luminance > 0.179 { 0 } else { 255 }; 3])
    }
}

impl TryFrom<String> for Color {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let digit = |c: char| u8::try_from(c.to_digit(16)?).ok();
        let digits: Option<Vec<_>> =
            text.strip_prefix('#').and_then(|hex| hex.chars().take(7).map(digit).collect());
        match digits.unwrap_or_default()[..] {
            [r, g, b] => Ok(Self([r * 17, g * 17, b * 17])),
            [r1, r0, g1, g0, b1, b0] => Ok(Self([r1 * 16 + r0, g1 * 16 + g0, b1 * 16 + b0])),
            _ => Err("expected a colour such as #5444d8"),
        }
    }
}

impl fmt::Display for Color {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [red, green, blue] = self.0;
        write!(f, "#{red:02x}{green:02x}{blue:02x}")
    }
}

impl From<Color> for String {
    fn from(color: Color) -> Self {
        color.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_hex_colours_are_read_and_text_on_them_stays_legible() {
        let read = |text: &str| {
            let color = Color::try_from(text.to_owned()).ok()?;
            Some(format!("{} on {color}", color.text_color()))
        };
        assert_eq!(read("#FD0").as_deref(), Some("#000000 on #ffdd00"));
        assert_eq!(read("#5444d8").as_deref(), Some("#ffffff on #5444d8"));
        for text in ["", "#", "red", "5444d8", "#5444d8ff", "#fff;}", "#+1+1+1"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
