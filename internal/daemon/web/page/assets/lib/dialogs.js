// What interrupts the operator: the token prompt, confirmations, and the outcome of an action.

import { h, render } from './dom.js';

const TOAST_MS = { good: 5000, bad: 15_000 };

const element = (id) => document.getElementById(id);

// show resolves to whether the dialog was accepted. A dialog's close event comes a frame late, by when it may have been
// shown again.
function show(dialog) {
  dialog.dismiss?.();
  dialog.returnValue = '';
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.dismiss = () => resolve(false);
    dialog.onclose = () => dialog.open || resolve(dialog.returnValue === 'yes');
  });
}

// askForToken resolves to null if the prompt is dismissed.
export async function askForToken(lastWasRefused) {
  element('token-refused').hidden = !lastWasRefused;
  const accepted = await show(element('token-dialog'));
  const token = element('token').value.trim();
  element('token').value = '';
  return accepted ? token : null;
}

export function confirm(title, consequence, verb) {
  element('confirm-title').textContent = title;
  element('confirm-text').textContent = consequence;
  element('confirm-yes').textContent = verb;
  return show(element('confirm-dialog'));
}

let toastTimer = 0;

export function toast(message, tone = 'good') {
  const draw = (hidden) => render(element('toast'), h('p.notice', { class: tone, hidden }, message));
  draw(false);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(draw, TOAST_MS[tone], true);
}
