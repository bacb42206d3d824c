// Typeset a deck, choose each slide's type size, and then start reveal.js.
"use strict";

// In pixels, on a slide 720 high. A slide that needs less than the smallest has too much on it.
const LARGEST = 30;
const LARGEST_WITH_PICTURE = 27;
const SMALLEST = 24;
// The space between paragraphs, in em: the widest that fits.
const GAPS = [0.8, 0.6, 0.45, 0.3];

const tooWide = (node) => node.scrollWidth > node.clientWidth + 1;

// Show the first of a formula's forms that fits, or else its last.
function chooseForm(formula) {
  for (const form of formula.children) {
    for (const other of formula.children) other.hidden = other !== form;
    if (!tooWide(form)) return;
  }
}

function fit(body) {
  const hasPicture = body.querySelector("figure") !== null;
  const blocks = [body, ...body.querySelectorAll(".formula > div")];
  for (let size = hasPicture ? LARGEST_WITH_PICTURE : LARGEST; size >= SMALLEST; size--) {
    body.style.fontSize = `${size}px`;
    body.querySelectorAll(".formula").forEach(chooseForm);
    for (const gap of hasPicture ? [0.15] : GAPS) {
      body.style.setProperty("--gap", `${gap}em`);
      if (body.scrollHeight <= body.clientHeight + 1 && !blocks.some(tooWide)) return;
    }
  }
}

async function start() {
  await MathJax.startup.defaultPageReady();
  // Before reveal.js starts, every slide is laid out, and so asks for its fonts.
  document.body.getBoundingClientRect();
  await document.fonts.ready;
  document.querySelectorAll(".body").forEach(fit);
  await Reveal.initialize({
    width: 1280,
    height: 720,
    margin: 0,
    maxScale: 6, // fills an 8K screen
    center: false,
    controls: false,
    hash: true,
    hashOneBasedIndex: true,
    transition: "none",
    pdfMaxPagesPerSlide: 1,
    scrollActivationWidth: null,
  });
}

window.MathJax = {
  chtml: { matchFontHeight: false, scale: 1.04 }, // to match the text's height
  options: { enableMenu: false }, // its speech options would fetch files from the web
  startup: { pageReady: start },
};
