/** Emits one of the library's process warnings. It stops nothing. */
export function warn(code: string, message: string): void {
  process.emitWarning(message, { type: 'ConnectsToWarning', code });
}
