// This is not a module, so that it runs before the first paint and the wrong theme never flashes.
{
  const KEY = 'triggerd.theme';
  const root = document.documentElement;
  try {
    root.dataset.theme = localStorage.getItem(KEY) ?? 'system';
  } catch {
    root.dataset.theme = 'system'; // the browser blocks storage
  }

  addEventListener('DOMContentLoaded', () => {
    const choice = document.getElementById('theme');
    choice.value = root.dataset.theme;
    choice.onchange = () => {
      root.dataset.theme = choice.value;
      try {
        localStorage.setItem(KEY, choice.value);
      } catch {
        // The choice lasts until the page is reloaded.
      }
    };
  });
}
