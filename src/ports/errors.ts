/** Something that the machine lacks or refuses. The message says what, and how to get it. */
export class SetupError extends Error {
  override readonly name = 'SetupError';
}

/** Options that make no sense, whatever the machine. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}
