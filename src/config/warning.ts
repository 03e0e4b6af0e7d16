/** A process warning about a setting. It stops nothing. */
export function warn(code: string, message: string): void {
  process.emitWarning(message, { type: 'ConnectsToWarning', code });
}
