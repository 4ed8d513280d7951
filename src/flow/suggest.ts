function editDistance(a: string, b: string): number {
  const rows = Array.from({ length: a.length + 1 }, (_, i) => Array.from({ length: b.length + 1 }, (_, j) => i + j));
  for (let i = 1; i <= a.length; i++) {
    for (let j = 1; j <= b.length; j++) {
      const replace = rows[i - 1][j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? rows[i - 2][j - 2] + 1 : replace;
      rows[i][j] = Math.min(replace, swap, rows[i - 1][j] + 1, rows[i][j - 1] + 1);
    }
  }
  return rows[a.length][b.length];
}

/** The end of a message about an unknown word: the word that was probably meant, or else the choices if they are few. */
export function suggest(word: string, choices: readonly string[]): string {
  const typed = word.slice(0, 40).toLowerCase();
  const ranked = choices.map((choice) => ({ choice, distance: editDistance(typed, choice.toLowerCase()) }));
  const [nearest] = ranked.sort((a, b) => a.distance - b.distance);
  if (nearest && nearest.distance <= Math.max(1, Math.floor(typed.length / 3)))
    return `; did you mean "${nearest.choice}"?`;
  return choices.length > 0 && choices.length <= 16 ? `; the choices are ${choices.join(', ')}` : '';
}
