//! Lays one list of blocks out as both text and HTML, so that the two always say the same.

use bestow_domain::branding::{Branding, Color};
use bestow_domain::mail::EmailAddress;
use maud::{DOCTYPE, Markup, html};

const FONT: &str = "font-family:-apple-system,'Segoe UI',Roboto,Helvetica,Arial,sans-serif";
const MAX_SUBJECT_CHARS: usize = 150;

/// It has no `Debug`, since it holds keys and links that sign in.
pub struct Message {
    pub to: EmailAddress,
    pub from_name: Option<String>,
    pub reply_to: Option<EmailAddress>,
    pub subject: String,
    pub text: String,
    pub html: String,
}

pub(crate) enum Block {
    Heading(String),
    Text(String),
    Key(String),
    /// Small print.
    Note(String),
    Button {
        label: &'static str,
        url: String,
    },
    Link {
        label: &'static str,
        url: String,
    },
}

/// For text that must not start a line, or a header, of its own.
pub(crate) fn one_line(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

impl Message {
    pub(crate) fn new(
        to: EmailAddress,
        branding: &Branding,
        subject: &str,
        mut blocks: Vec<Block>,
    ) -> Self {
        blocks.extend(branding.support_email.as_ref().map(|address| {
            Block::Note(format!("Questions? Reply, or write to {}.", address.as_str()))
        }));
        let subject: String = one_line(subject).chars().take(MAX_SUBJECT_CHARS).collect();
        Self {
            to,
            from_name: branding.seller_name.as_deref().map(one_line),
            reply_to: branding.support_email.clone(),
            text: text(branding, &blocks),
            html: page(branding, &subject, &blocks).into_string(),
            subject,
        }
    }
}

fn text(branding: &Branding, blocks: &[Block]) -> String {
    let paragraphs = blocks.iter().map(|block| match block {
        Block::Heading(title) => format!("== {} ==", one_line(title)),
        Block::Text(text) | Block::Note(text) | Block::Key(text) => text.clone(),
        Block::Button { label, url } | Block::Link { label, url } => format!("{label}:\n{url}"),
    });
    paragraphs.chain(branding.seller_name.clone()).collect::<Vec<_>>().join("\n\n") + "\n"
}

/// Mail programs drop style sheets, so every style is inline.
fn page(branding: &Branding, subject: &str, blocks: &[Block]) -> Markup {
    let accent = branding.accent_color.unwrap_or(Color::DEFAULT_ACCENT);
    let seller = branding.seller_name.as_deref();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (subject) }
            }
            body style={ "margin:0;padding:16px 12px;background:#f6f6f9;color:#1a1a26;font-size:16px;line-height:1.5;" (FONT) } {
                div style={ "max-width:520px;margin:0 auto;padding:24px 20px;background:#ffffff;border-radius:12px;overflow-wrap:anywhere;border-top:4px solid " (accent) } {
                    @if let Some(url) = &branding.logo_url {
                        img src=(url) alt="" height="40" style="display:block;height:40px;max-width:100%;margin-bottom:8px";
                    }
                    @if let Some(name) = seller { p style="margin:0 0 16px;font-size:18px;font-weight:700" { (name) } }
                    @for block in blocks { (block_html(block, accent)) }
                }
            }
        }
    }
}

fn block_html(block: &Block, accent: Color) -> Markup {
    html! { @match block {
        Block::Heading(title) => h2 style="margin:24px 0 8px;font-size:17px" { (title) },
        Block::Text(text) => p style="margin:0 0 12px;white-space:pre-line" { (text) },
        Block::Key(key) => p style="margin:0 0 8px;padding:12px;background:#f6f6f9;border-radius:8px;font-family:ui-monospace,Menlo,Consolas,monospace;font-size:15px" { (key) },
        Block::Note(text) => p style="margin:0 0 12px;color:#64647a;font-size:14px" { (text) },
        Block::Button { label, url } => p style="margin:24px 0 12px" {
            a href=(url) style={ "display:inline-block;padding:12px 20px;border-radius:8px;font-weight:600;text-decoration:none;background:" (accent) ";color:" (accent.text_color()) } { (label) }
        },
        Block::Link { label, url } => p style="margin:0 0 12px;font-size:14px" { a href=(url) style="color:#1a1a26" { (label) } },
    } }
}
